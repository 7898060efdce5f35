"""Call a function in a unit test: the server's own mapping of requests and responses, with no socket.

def test_greets_by_name():
    assert fdk.testing.call(hello, "/?name=Ada").json() == {"hello": "Ada"}
"""

from collections.abc import Mapping
from datetime import UTC, datetime, timedelta
from typing import TYPE_CHECKING, Unpack
from urllib.parse import quote, urlencode

from fdk import wire
from fdk.api.config import environment
from fdk.api.decorator import lifespan_of, loop_of
from fdk.api.multimap import decode_headers, encode
from fdk.api.outgoing import Contents, Result, check_options, encode_contents
from fdk.api.request import DEFAULT_TIMEOUT, BodyStream, Request
from fdk.server.invoke import invoke
from fdk.server.reply import InvalidResponse, Reply
from fdk.server.scheduler import Scheduler, isolated

if TYPE_CHECKING:
    from fdk.api.decorator import Handler

__all__ = ["Options", "Result", "acall", "call", "request"]


class Options(Contents, total=False):
    """What a test can say about a call."""

    params: Mapping[str, str]
    event: str
    caller: str  # a token's name
    client: str  # an IP address
    config: Mapping[str, str]  # over the environment
    call_id: str
    deadline: datetime


def call(handler: "Handler", path: str = "/", **options: Unpack[Options]) -> Result:
    """Call a handler, sync or async. An exception that would fail the call is raised in the test."""
    scheduler = Scheduler(loop_of(handler) or "asyncio")
    return scheduler.run(_call(handler, request(path, **options), scheduler))


async def acall(handler: "Handler", path: str = "/", **options: Unpack[Options]) -> Result:
    """`call` for async tests: the handler runs on the test's own event loop."""
    scheduler = Scheduler(loop_of(handler) or "asyncio", has_loop=True)
    return await _call(handler, request(path, **options), scheduler)


def request(path: str = "/", **options: Unpack[Options]) -> Request:
    """The request that `call` would make, for code that is called directly. `path` may have a query."""
    check_options(options, Options)
    method, path, own, body = encode_contents(path, options)
    pieces = [body] if isinstance(body, bytes) else list(body or ())
    deadline = options.get("deadline") or datetime.now(UTC) + timedelta(seconds=DEFAULT_TIMEOUT)
    platform = [
        (wire.INTENT, wire.HTTP_INTENT),
        (wire.CALL_ID, encode(options.get("call_id", "test-call"))),
        (wire.DEADLINE, encode(deadline.isoformat())),
        (wire.METHOD, encode(method)),
        (wire.URL, encode(f"http://localhost{path}")),
        (wire.PARAMS, encode(urlencode(options.get("params", {})))),
        (wire.EVENT, encode(quote(options.get("event", "")))),
        (wire.CALLER, encode(options.get("caller", ""))),
        (wire.CLIENT, encode(options.get("client", ""))),
    ]
    return Request(
        platform + wire.wrap(own), BodyStream(*pieces), {**environment(), **options.get("config", {})}
    )


class _Recorder:
    def __init__(self) -> None:
        self.pieces: list[bytes] = []

    async def start_stream(self, start: Reply) -> None:
        self.start = start
        await self.send_piece(start.body)

    async def send_piece(self, piece: bytes) -> None:
        if piece:
            self.pieces.append(piece)


async def _call(handler: "Handler", request: Request, scheduler: Scheduler) -> Result:
    if (lifespan := lifespan_of(handler)) is None:
        return await _record(handler, request, scheduler)
    await scheduler.start_loop()
    await lifespan.start()
    try:
        return await _record(handler, request, scheduler)
    finally:
        await lifespan.stop()


async def _record(handler: "Handler", request: Request, scheduler: Scheduler) -> Result:
    recorder = _Recorder()
    if whole := await isolated(invoke(handler, request, recorder, scheduler)):
        await recorder.start_stream(whole)
    declared, actual = recorder.start.length, sum(map(len, recorder.pieces))
    if declared not in (None, actual):
        raise InvalidResponse(
            f"the streamed response has {actual} bytes, but its Content-Length is {declared}"
        )
    own, platform = wire.unwrap(recorder.start.headers)
    return Result(int(wire.find(platform, wire.STATUS) or 200), decode_headers(own), recorder.pieces)
