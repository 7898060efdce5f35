"""Calling other functions through the agent: now, through its queue, or as an event.

    total = fdk.agent.call("prices", json={"items": items}).json()
    fdk.agent.enqueue("mailer", "/receipt", json=order)

They carry on the running call's trace. They block. From an async handler, run them in a thread.
"""

import http.client
import os
from collections.abc import Iterator
from contextlib import closing, contextmanager, suppress
from string import punctuation
from typing import Unpack
from urllib.parse import quote, urlsplit

from fdk import wire
from fdk.api import current
from fdk.api.multimap import decode_headers, encode
from fdk.api.outgoing import Contents, Result, check_options, encode_contents

__all__ = ["CallFailed", "Options", "Result", "call", "enqueue", "publish", "report"]

_TIMEOUT = 300


class Options(Contents, total=False):
    timeout: float  # seconds that the agent may stay silent


class CallFailed(Exception):
    """The agent could not be reached, or the answer has a status of 400 or above."""

    def __init__(self, message: str, result: Result | None = None) -> None:
        super().__init__(message)
        self.result = result


def call(function: str, path: str = "/", *, check: bool = True, **options: Unpack[Options]) -> Result:
    """Call a function and wait for its response. With `check=False`, any status is returned."""
    return _send(f"/function/{_segment(function)}", path, options, check=check)


def enqueue(function: str, path: str = "/", *, key: str | None = None, **options: Unpack[Options]) -> str:
    """Queue a call, and return its id once it is on disk. A `key` makes it safe to do this twice."""
    extra = [(b"Idempotency-Key", encode(key))] if key else []
    result = _send(f"/async-function/{_segment(function)}", path, options, extra=extra)
    return result.headers[wire.ELEMENT_ID.decode()]


def publish(event: str, path: str = "/", **options: Unpack[Options]) -> bool:
    """Send an event to its subscribers, and say whether it has any."""
    try:
        _send(f"/publish-event/{_segment(event)}", path, options)
    except CallFailed as error:
        if error.result and error.result.status == 404:
            return False
        raise
    return True


def report(
    call_id: str, *, success: bool = True, function: str | None = None, **options: Unpack[Options]
) -> None:
    """End an async call that its handler deferred by answering 202. A body becomes the call's result."""
    function = function or f"{os.environ.get('FN_NAME')}.{os.environ.get('FN_APP_NAME')}"
    route = f"/async-function-callback/{_segment(function)}/{_segment(call_id)}"
    _send(route, "/success" if success else "/error", {**options, "method": "POST"})


def _send(
    route: str, path: str, options: Options, *, check: bool = True, extra: wire.Headers | None = None
) -> Result:
    check_options(options, Options)
    method, path, headers, body = encode_contents(path, options)
    if wire.find(headers, b"traceparent") is None:
        headers += [(encode(name), encode(value)) for name, value in current.trace_headers()]
    if token := os.environ.get(wire.TOKEN_VARIABLE):
        headers.append((b"Authorization", encode(f"Bearer {token}")))
    if body is not None and not isinstance(body, bytes):
        headers.append((b"Transfer-Encoding", b"chunked"))
    elif body is not None or method not in ("GET", "HEAD"):
        headers.append((b"Content-Length", b"%d" % len(body or b"")))

    with _connection(options.get("timeout", _TIMEOUT)) as (connection, base):
        target = base + route + quote(encode(path), safe=punctuation.replace("#", ""))
        connection.putrequest(method, target, skip_accept_encoding=True)
        for name, value in headers + (extra or []):
            connection.putheader(name.decode("latin-1"), value)
        with suppress(BrokenPipeError, ConnectionResetError):  # it may have refused early, and said why
            connection.endheaders(body, encode_chunked=not isinstance(body, bytes))
        response = connection.getresponse()
        raw = [(name.encode("latin-1"), value.encode("latin-1")) for name, value in response.getheaders()]
        result = Result(response.status, decode_headers(raw), [response.read()])
    if check and result.status >= 400:
        raise CallFailed(f"{route} answered {result.status}{_reason(result)}", result)
    return result


@contextmanager
def _connection(timeout: float) -> Iterator[tuple[http.client.HTTPConnection, str]]:
    if not (url := os.environ.get(wire.URL_VARIABLE)):
        raise CallFailed(
            f"{wire.URL_VARIABLE} is not set. The agent sets it wherever a replica can reach it."
        )
    address = urlsplit(url)
    kind = http.client.HTTPSConnection if address.scheme == "https" else http.client.HTTPConnection
    try:
        with closing(kind(address.netloc, timeout=timeout)) as connection:
            yield connection, address.path.rstrip("/")
    except (OSError, http.client.HTTPException) as error:
        raise CallFailed(f"no answer from the agent at {url}: {error}") from error


def _segment(name: str) -> str:
    return quote(name, safe="")


def _reason(result: Result) -> str:
    with suppress(ValueError, LookupError, TypeError):
        return f": {result.json()['message']}"
    return ""
