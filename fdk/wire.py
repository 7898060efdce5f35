"""Fn's container contract as plain data: its names, and the header mapping in both directions.

The agent and the FDK both use this module, so the two sides cannot drift apart. It does no I/O
and imports nothing up front, because every function's cold start pays for it.
"""

Headers = list[tuple[bytes, bytes]]

CALL_TARGET = b"/call"
MAX_SOCKET_PATH = 107

CALL_ID = b"Fn-Call-Id"
DEADLINE = b"Fn-Deadline"
INTENT = b"Fn-Intent"
HTTP_INTENT = b"httprequest"
METHOD = b"Fn-Http-Method"
METHOD_ALIAS = b"Fn-Http-Request-Method"  # only the contract's example spells it so
URL = b"Fn-Http-Request-Url"
STATUS = b"Fn-Http-Status"
FDK_VERSION = b"Fn-Fdk-Version"
FDK_RUNTIME = b"Fn-Fdk-Runtime"
HTTP_PREFIX = b"Fn-Http-H-"

# Our extensions. The agent lets no caller set a header with this prefix.
SLIM_PREFIX = b"Fn-Slim-"
PATH = b"Fn-Slim-Path"  # what follows the function's name or trigger, still percent-encoded
DIRECT_URL = b"Fn-Slim-Url"  # the URL of an /invoke call, which Fn does not pass on
PARAMS = b"Fn-Slim-Params"  # a trigger's parameters, encoded as a query string
EVENT = b"Fn-Slim-Event"  # the name of the event that a call delivers, percent-encoded
OCCURRENCE = b"Fn-Slim-Occurrence"  # the time for which a cron trigger made the call
CALLER = b"Fn-Slim-Caller"  # the name of the token that the caller showed
CLIENT = b"Fn-Slim-Client"  # the caller's IP address, as the agent has concluded it
SCHEME = b"Fn-Slim-Scheme"  # "https" if the URL is, for a worker, which is told only its host and path
ERROR = b"Fn-Slim-Error"  # on a failure: one line that is safe to show to the caller
TRACEBACK = b"Fn-Slim-Traceback"  # on a failure: the body is a traceback, which is not for the caller
MAX_TRACEBACK = 16 * 1024

# SlimFaas's, on a queued call. They travel among the caller's headers.
ELEMENT_ID = b"SlimFaas-Element-Id"
TRY_NUMBER = b"SlimFaas-Try-Number"
LAST_TRY = b"Slimfaas-Last-Try"

WARNING_PREFIX = "fdk: warning: "  # the agent logs such a line once, however many replicas print it

# Where a replica finds the agent, and the credential that it has if it is trusted.
URL_VARIABLE = "SLIMFN_URL"
TOKEN_VARIABLE = "SLIMFN_TOKEN"

SPEEDUPS_VARIABLE = "SLIMFN_SPEEDUPS"

# For a process: where the agent's packages and its own `include`s are, and where to list what it writes.
AGENT_PACKAGES_VARIABLE = "SLIMFN_AGENT_PACKAGES"
SHARED_CODE_VARIABLE = "SLIMFN_SHARED_CODE"
WRITES_VARIABLE = "SLIMFN_WRITES"

# The agent sets this variable to "1". Only then does the FDK send TRACEBACK, or use the two extensions below.
EXTENSIONS_VARIABLE = "FN_SLIM_EXTENSIONS"
WITHOUT_LINE_TAGS = "untagged"  # in place of "1", where the lines do not go to the agent

# The descriptor of a template's socket to the agent. `fdk.launcher.template` describes the messages.
TEMPLATE_VARIABLE = "SLIMFN_TEMPLATE"

# Before its socket appears, the FDK creates an empty file of the same name plus this suffix. The
# agent then asks `GET /ready`, and gets 200 once the function has loaded, or 500 with ERROR.
HANDSHAKE_SUFFIX = ".handshake"
READY_TARGET = b"/ready"

# On the handshake: how many calls the agent would send at a time, each on a connection of its own. An FDK
# that can run them answers with this header too, which says how, and both sides close that connection.
# A later handshake cancels the calls whose connections the agent has closed, and gets 200 once they end.
CONCURRENCY = b"Fn-Slim-Concurrency"
AS_TASKS, ON_THREADS = b"tasks", b"threads"

# Output and replies travel apart, so timing alone can credit a line to the wrong call. The FDK
# starts each line that a call prints with this byte, the call's id, and this byte again.
LINE_TAG = b"\x1e"

# Under --debug, for a process: the agent's socket for debuggers, and "PORT:FOLDER" of a debugpy to start.
DEBUG_SOCKET_VARIABLE = "SLIMFN_DEBUG_SOCKET"
DEBUGPY_VARIABLE = "SLIMFN_DEBUGPY_LISTEN"

# A debugger sends lines on that socket, each of which starts with one of these. Closing gives up everything.
DEBUG_STOPPED = b"S"  # suspend the timeout
DEBUG_RUNNING = b"R"
DEBUG_PRINT = b"P"  # print the rest. The first of these, or of the next, waits for the terminal and keeps it.
DEBUG_ASK = b"A"  # prompt with the rest. The agent answers with a line, or closes if it has no input.
MAX_DEBUG_LINE = 64 * 1024

_HOP_BY_HOP = frozenset(
    b"connection keep-alive proxy-authenticate proxy-authorization proxy-connection"
    b" te trailer transfer-encoding upgrade".split()
)
_PREFIX = HTTP_PREFIX.lower()


def find(headers: Headers, name: bytes) -> bytes | None:
    """The first value of a header, whatever its letter case."""
    name = name.lower()
    for candidate, value in headers:
        if candidate.lower() == name:
            return value
    return None


def end_to_end(headers: Headers) -> Headers:
    """Leave out the headers that describe one connection and not the message (RFC 9110, 7.6.1)."""
    dropped = _HOP_BY_HOP
    for name, value in headers:
        if name.lower() == b"connection":
            dropped = dropped.union(token.strip() for token in value.lower().split(b","))
    return [header for header in headers if header[0].lower() not in dropped]


def wrap(headers: Headers) -> Headers:
    """Encapsulate an HTTP message's headers, so that none can be taken for the platform's."""
    return [
        (name if name.lower() == b"content-type" else HTTP_PREFIX + name, value) for name, value in headers
    ]


def unwrap(headers: Headers) -> tuple[Headers, Headers]:
    """Undo `wrap`: the HTTP message's own headers, and then the platform's."""
    own: Headers = []
    platform: Headers = []
    for name, value in headers:
        lower = name.lower()
        if lower == b"content-type":
            own.append((name, value))
        elif lower.startswith(_PREFIX) and lower != _PREFIX:
            own.append((name[len(_PREFIX) :], value))
        else:
            platform.append((name, value))
    return own, platform


def wants_speedups(environment_value: str | None) -> bool:
    """Whether to parse with httptools: if it is installed, unless SPEEDUPS_VARIABLE is 0."""
    if environment_value == "0":
        return False
    try:
        import httptools
    except ImportError:
        return False
    return hasattr(httptools.HttpRequestParser, "set_dangerous_leniencies")  # older ones are lenient always
