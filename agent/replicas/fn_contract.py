"""A call as Fn's container contract spells it, and a container's answer as the caller should see it."""

import re
import time
from functools import lru_cache
from urllib.parse import quote

from agent.dispatch.call import Call, Failed, TimedOut
from agent.http.messages import Request, Response, ServerFault, held_to_length, without
from fdk import wire

_HOST = (b"Host", b"localhost")
# In any spelling that a handler could take for ours: WSGI reads _ as -, and FDKs remove the prefix.
_AGENTS_OWN = re.compile(rb"(fn[-_]http[-_]h[-_])*fn[-_](slim[-_]|call[-_]id\Z|deadline\Z)", re.IGNORECASE)


def encode_handshake(concurrency: int) -> Request:
    asked = [(wire.CONCURRENCY, b"%d" % concurrency)] if concurrency > 1 else []
    return Request(b"GET", wire.READY_TARGET, [_HOST, *asked])


def encode_call(call: Call, deadline: float) -> Request:
    headers = [_HOST, *platform_headers(call, deadline)]
    if call.direct:
        headers += [(wire.DIRECT_URL, call.url), *without_reserved_headers(request_headers(call))]
    else:
        headers += [
            (wire.INTENT, wire.HTTP_INTENT),
            (wire.METHOD, call.method),
            (wire.URL, call.url),
            (wire.PATH, call.path),
        ]
        headers += wire.wrap(_less_the_agents_own(request_headers(call)))
    return Request(b"POST", wire.CALL_TARGET, headers, call.body)


def platform_headers(call: Call, deadline: float) -> wire.Headers:
    headers = [(wire.CALL_ID, call.id.encode()), (wire.DEADLINE, _timestamp(deadline))]
    if call.params:
        headers.append((wire.PARAMS, call.params))
    if call.event:
        headers.append((wire.EVENT, quote(call.event, safe=":/@").encode()))
    if call.token_name:
        headers.append((wire.CALLER, call.token_name.encode()))
    if call.client:
        headers.append((wire.CLIENT, call.client.encode()))
    if call.occurrence is not None:
        headers.append((wire.OCCURRENCE, _timestamp(call.occurrence)))
    return headers


def request_headers(call: Call) -> wire.Headers:
    """The caller's, and for a queued call those that say which try it is."""
    if call.try_info is None:
        return call.headers
    ours = [
        (wire.ELEMENT_ID, call.id.encode()),
        (wire.TRY_NUMBER, b"%d" % call.try_info.number),
        (wire.LAST_TRY, b"true" if call.try_info.last else b"false"),
    ]
    return without(call.headers, *(name.lower() for name, _ in ours)) + ours


def without_reserved_headers(headers: wire.Headers) -> wire.Headers:
    """A caller's headers, for where they travel unwrapped: less those that only the agent may set."""
    return without(_less_the_agents_own(headers), b"content-length")


def _less_the_agents_own(headers: wire.Headers) -> wire.Headers:
    return [header for header in headers if not _AGENTS_OWN.match(header[0])]


def decode_answer(call: Call, answer: Response) -> Response:
    """Raises a `CallError` for a failure that the contract provides for, and `ServerFault` otherwise."""
    if answer.status == 502:
        raise Failed(f"the function failed: {reported_error(answer)}")
    if answer.status == 504:
        raise TimedOut(f"the function gave up: {reported_error(answer)}")
    if answer.status != 200:
        raise ServerFault(f"it answered with status {answer.status}, where only 200, 502 and 504 are allowed")
    if call.direct and not call.try_info:  # the queue does need the handler's status, to retry by
        return Response(200, wire.end_to_end(answer.headers), answer.body)

    headers, platform = (answer.headers, answer.headers) if call.direct else wire.unwrap(answer.headers)
    status = wire.find(platform, wire.STATUS) or b"200"
    if not (len(status) == 3 and status.isdigit() and int(status) >= 200):
        raise ServerFault(f"its Fn-Http-Status {status[:20].decode('latin-1')!r} is not a final HTTP status")
    # Some FDKs always send chunks, though the handler has said how long its body is.
    body = answer.body if call.method == b"HEAD" else held_to_length(answer.body, headers, ServerFault)
    return Response(int(status), wire.end_to_end(headers), body)


def reported_error(answer: Response) -> str:
    """Never the body: other FDKs put the exception's text there, which is not for callers."""
    error = wire.find(answer.headers, wire.ERROR)
    return error[:500].decode(errors="replace") if error else f"it reported status {answer.status}"


async def reported_traceback(answer: Response) -> str:
    """Only our FDK sends one. No more than the limit is kept, whatever the function sends."""
    if wire.find(answer.headers, wire.TRACEBACK) is None:
        return ""
    if isinstance(body := answer.body, bytes):
        text = body
    else:
        text = b""
        while len(text) < wire.MAX_TRACEBACK and (piece := await body.read()):
            text += piece
    return text[: wire.MAX_TRACEBACK].decode(errors="ignore")  # a cut may have split a character


def _timestamp(moment: float) -> bytes:
    return b"%b.%03dZ" % (_to_the_second(int(moment)), moment % 1 * 1000)


@lru_cache(64)
def _to_the_second(moment: int) -> bytes:
    return b"%d-%02d-%02dT%02d:%02d:%02d" % time.gmtime(moment)[:6]
