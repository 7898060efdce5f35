"""Call a function in a unit test: the server's own mapping of requests and responses, with no socket.

def test_greets_by_name():
    assert fdk.testing.call(hello, "/?name=Ada").json() == {"hello": "Ada"}
"""

import json
import os
from collections.abc import Iterable, Mapping
from dataclasses import dataclass
from datetime import UTC, datetime, timedelta
from typing import TYPE_CHECKING, Any, TypedDict, Unpack
from urllib.parse import urlencode

from fdk import wire
from fdk.api.decorator import loop_of
from fdk.api.multimap import Headers, decode_headers, encode
from fdk.api.request import DEFAULT_TIMEOUT, BodyStream, Request
from fdk.api.response import HeadersLike, header_pairs
from fdk.server.invoke import invoke
from fdk.server.reply import InvalidResponse, Reply
from fdk.server.scheduler import Scheduler, isolated

if TYPE_CHECKING:
    from fdk.api.decorator import Handler

__all__ = ["Options", "Result", "acall", "call", "request"]


class Options(TypedDict, total=False):
    """What a test can say about a call."""

    method: str  # POST if there is a body, else GET
    query: Mapping[str, str | list[str]]
    headers: HeadersLike
    body: bytes | str | Iterable[bytes]
    json: Any
    params: Mapping[str, str]
    config: Mapping[str, str]  # over the environment
    call_id: str
    deadline: datetime


@dataclass(frozen=True)
class Result:
    """The response as a caller would get it. `pieces` shows how a streamed body was divided."""

    status: int
    headers: Headers
    pieces: list[bytes]

    @property
    def body(self) -> bytes:
        return b"".join(self.pieces)

    @property
    def text(self) -> str:
        return self.body.decode()

    def json(self) -> Any:
        return json.loads(self.body)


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
    if unknown := options.keys() - Options.__optional_keys__:
        known = ", ".join(Options.__annotations__)
        raise TypeError(f"unknown option {min(unknown)!r}; the options are {known}")
    if "json" in options and "body" in options:
        raise TypeError("give either json or body, not both")
    if not path.startswith("/"):
        raise ValueError(f"the path must start with a slash, as in '/{path}'")
    if query := options.get("query"):
        path += ("&" if "?" in path else "?") + urlencode(query, doseq=True)

    own = [(encode(name), _bytes(value)) for name, value in header_pairs(options.get("headers", ()))]
    body = json.dumps(options["json"]) if "json" in options else options.get("body", ())
    if "json" in options and wire.find(own, b"Content-Type") is None:
        own.append((b"Content-Type", b"application/json"))
    pieces = [_bytes(body)] if isinstance(body, str | bytes) else list(body)

    deadline = options.get("deadline") or datetime.now(UTC) + timedelta(seconds=DEFAULT_TIMEOUT)
    platform = [
        (wire.INTENT, wire.HTTP_INTENT),
        (wire.CALL_ID, encode(options.get("call_id", "test-call"))),
        (wire.DEADLINE, encode(deadline.isoformat())),
        (wire.METHOD, encode(options.get("method", "POST" if pieces else "GET").upper())),
        (wire.URL, encode(f"http://localhost{path}")),
        (wire.PARAMS, encode(urlencode(options.get("params", {})))),
    ]
    return Request(
        platform + wire.wrap(own), BodyStream(*pieces), {**os.environ, **options.get("config", {})}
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


def _bytes(value: object) -> bytes:
    return value if isinstance(value, bytes) else encode(str(value))
