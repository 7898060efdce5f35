"""A function that does what its `act` parameter says, so that one replica can serve many tests."""

import errno
import hashlib
import os
import subprocess
import sys
import time
from pathlib import Path

import fdk

ACTIONS = {}


def action(handler):
    ACTIONS[handler.__name__] = handler
    return handler


@fdk.function
def probe(request):
    return ACTIONS[request.query.get("act", "describe")](request)


@action
def describe(request):
    return {
        "method": request.method,
        "url": request.url,
        "path": request.path,
        "query_string": request.query_string,
        "body": request.text,
        "headers": {name.lower(): request.headers.get_all(name) for name in request.headers},
        "call_id": request.call_id,
        "pid": os.getpid(),
        "event": request.event,
        "caller": request.caller,
        "try": [request.try_number, request.is_last_try],
    }


def wait_for_file(path):
    while not os.path.exists(path):
        time.sleep(0.01)


@action
def echo(request):
    return request.body


@action
def reply(request):
    """Answer with the Response whose arguments are the JSON body."""
    return fdk.Response(**request.json())


@action
def environment(request):
    return dict(os.environ)


@action
def config(request):
    return dict(request.config)


@action
def say(request):
    print(request.text, file=sys.stderr if "stderr" in request.query else sys.stdout)


@action
def hold(request):
    """Keep the replica busy until the test creates the file `until`."""
    print("holding", request.text)
    wait_for_file(request.query["until"])
    return describe(request)


@action
def drip(request):
    """Stream one line, and a second once the test creates the file `until`."""
    yield "first\n"
    wait_for_file(request.query["until"])
    if "fail" in request.query:
        raise RuntimeError("the stream broke")
    yield "second\n"


@action
def zeros(request):
    return (bytes(1 << 16) for _ in range(16 * int(request.query["mb"])))


@action
def flood(request):
    """Print the body `count` times, or until the test creates the file `until`."""
    piece = request.text
    for _ in range(int(request.query["count"])):
        if os.path.exists(request.query.get("until", "")):
            break
        sys.stdout.write(piece)
    print()


@action
def fail(request):
    raise RuntimeError("a detail for the operator")


@action
def crash(request):
    print("crashing", flush=True)
    os._exit(7)


@action
def spawn(request):
    child = subprocess.Popen(["sleep", "120"])
    return {"pids": [os.getpid(), child.pid], "socket": os.environ["FN_LISTENER"].removeprefix("unix:")}


@action
def allocate(request):
    return {"allocated": len(b"x" * (int(request.query["mb"]) << 20))}


@action
def write(request):
    path = Path(request.query["path"])
    try:
        path.write_bytes(bytes(int(request.query["mb"]) << 20))
    except OSError as error:
        return errno.errorcode[error.errno]
    path.unlink()
    return "written"


@action
def ask(request):
    """Use the `fdk.agent` helper that is named, with the arguments in the JSON body."""
    if "until" in request.query:
        print("about to ask")
        wait_for_file(request.query["until"])
    try:
        answer = getattr(fdk.agent, request.query["helper"])(**request.json())
    except fdk.agent.CallFailed as error:
        print("asking failed:", error)
        return {"failed": error.result and error.result.status}
    return {"answer": answer.json() if request.query["helper"] == "call" else answer}


@action
def announce(request):
    print("got", request.event, request.path, request.text, "in", os.getpid())
    return fdk.Response(status=int(request.query.get("status", 200)))


@action
def trace(request):
    print("trace", request.text, request.headers.get("traceparent"), request.headers.get("tracestate"))
    return fdk.Response(status=500 if request.try_number <= int(request.query.get("failures", 0)) else 200)


@action
def digest(request):
    total = hashlib.sha256()
    for piece in request.stream():
        total.update(piece)
    return total.hexdigest()


@action
def read(request):
    return Path(request.query["path"]).read_text()
