"""What the agent and a pod's sidecar say to each other: plain HTTP, with a few headers. No I/O."""

import math
from datetime import datetime
from urllib.parse import unquote

import msgspec

from agent.dispatch.call import Call, TryInfo
from agent.functions.model import MAX_TIMEOUT
from agent.functions.spec import Clocks
from agent.http.messages import ClientFault, Request, without
from agent.replicas.fn_contract import without_reserved_headers
from fdk import wire

CONTAINER = "slimfn-sidecar"  # by this name a pod is known to have one
CALL_PORT = 8080
PROBE_PORT = 8081  # a port apart, since every path on the other is the function's

_CLOCKS = b"Fn-Slim-Clocks"  # seconds, and not a moment, since the clocks of two nodes may differ
_URL = b"Fn-Slim-Request-Url"
_DIRECT = b"Fn-Slim-Direct"

# On an answer that is the sidecar's own. It says whether the function can take another call.
FAILURE = b"Fn-Slim-Failure"
UP, DOWN = b"up", b"down"


def call_headers(call: Call, clocks: Clocks) -> wire.Headers:
    """What a sidecar needs beyond the request that any web server gets."""
    headers = [(_URL, call.url), (_CLOCKS, b"%.3f %.3f" % (clocks.wait, clocks.run))]
    if call.direct:
        headers.append((_DIRECT, b"queued" if call.try_info else b"awaited"))
    return headers


def decode_call(request: Request, origin: bytes, usual: Clocks) -> tuple[Call, Clocks]:
    """A request with none of our headers is a call too, so that any gateway can use a sidecar."""

    def given(name: bytes) -> bytes:
        return wire.find(request.headers, name) or b""

    path, _, query = request.target.partition(b"?")
    headers = without_reserved_headers(without(wire.end_to_end(request.headers), b"host", b"expect"))
    call = Call(request.method, given(_URL) or origin + request.target, path, query, headers, request.body)
    call.params, call.direct = given(wire.PARAMS), bool(given(_DIRECT))
    try:
        call.id = given(wire.CALL_ID).decode("ascii") or call.id
        call.event, call.token_name = unquote(given(wire.EVENT)), given(wire.CALLER).decode("ascii")
        call.client = given(wire.CLIENT).decode("ascii")
        if occurrence := given(wire.OCCURRENCE):
            call.occurrence = int(datetime.fromisoformat(occurrence.decode()).timestamp())
        if given(_DIRECT) == b"queued":
            call.try_info = TryInfo(int(given(wire.TRY_NUMBER)), given(wire.LAST_TRY) == b"true")
        wait, run = map(_seconds, given(_CLOCKS).split()) if given(_CLOCKS) else (usual.wait, usual.run)
    except ValueError as error:
        raise ClientFault(400, f"an Fn-Slim header cannot be read: {error}") from error
    return call, Clocks(wait, run)


def failure_message(body: bytes) -> str:
    try:
        return msgspec.json.decode(body, type=dict[str, str])["message"]
    except (msgspec.DecodeError, KeyError):
        return "the sidecar failed, and did not say why"


def _seconds(text: bytes) -> float:
    if not math.isfinite(seconds := float(text)):
        raise ValueError("a clock is not a number of seconds")
    return max(0, min(seconds, MAX_TIMEOUT))
