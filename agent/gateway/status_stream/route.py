"""The route /status-functions-stream. Each client reads at its own pace, so nothing piles up for it."""

import socket

import msgspec
import trio

from agent.catalog.registry import Registry
from agent.dispatch.history import AllCalls
from agent.gateway.access import Access
from agent.gateway.redaction import redacted
from agent.gateway.status_stream.activity import Activity, activity_after
from agent.gateway.status_stream.state import States
from agent.http.exchange import Exchange
from agent.http.messages import ClientGone, HttpError, Response
from agent.http.router import Route, require, segments
from agent.scaling.sampler import QueueCounts
from agent.tasks import in_background

MOST_CLIENTS = 16

_STATE_INTERVAL = 1
_ACTIVITY_INTERVAL = 0.25
_DRAIN_GRACE = 1
_RECENT = 1000
_BATCH = 100
_HEADERS = [
    (b"Content-Type", b"text/event-stream"),
    (b"Cache-Control", b"no-cache"),
    (b"X-Accel-Buffering", b"no"),
]


class StatusStream:
    def __init__(self, access: Access, registry: Registry, all_calls: AllCalls, counts: QueueCounts) -> None:
        self.all_calls = all_calls
        self._access = access
        self._registry = registry
        self._node = socket.gethostname()
        self.states = States(registry, counts, self._node)
        self._clients = 0

    def routes(self) -> dict[str, Route]:
        return {"status-functions-stream": self.serve}

    async def serve(self, exchange: Exchange, rest: bytes) -> None:
        segments(exchange, rest, 0)
        identity = self._access.require_operator(exchange)
        require(exchange, b"GET")
        if self._clients >= MOST_CLIENTS:
            raise HttpError(429, f"{MOST_CLIENTS} status streams are open already", [(b"Retry-After", b"5")])

        async def cut_off_after_drain() -> None:
            """A client that has stopped reading would otherwise hold up the agent's stop."""
            while exchange.keep_alive:  # noqa: ASYNC110
                await trio.sleep(_DRAIN_GRACE)
            await trio.sleep(_DRAIN_GRACE)
            raise ClientGone

        self._clients += 1
        try:
            async with in_background(cut_off_after_drain), self._access.while_valid(identity):
                await exchange.respond(redacted(Response(200, _HEADERS, _Frames(self, exchange)), identity))
        finally:
            self._clients -= 1

    def activity_after(self, position: int) -> list[Activity]:
        return activity_after(position, self.all_calls, self._registry, self._node)


class _Frames:
    length: int | None = None

    def __init__(self, stream: StatusStream, exchange: Exchange) -> None:
        self._stream = stream
        self._exchange = exchange
        self._position = 0
        self._state_due: float | None = None

    async def read(self) -> bytes:
        if self._state_due is None:
            return await self._state(self._new_activity()[-_RECENT:])
        while self._exchange.keep_alive:  # the server clears it when it drains
            await trio.sleep(_ACTIVITY_INTERVAL)
            activity = self._new_activity()
            batches = [activity[start : start + _BATCH] for start in range(0, len(activity), _BATCH)]
            frames = [_frame(b"activity_batch", b) if b[1:] else _frame(b"activity", b[0]) for b in batches]
            if trio.current_time() >= self._state_due:
                frames.append(await self._state([]))
            if frames:
                return b"".join(frames)
        return b""

    def _new_activity(self) -> list[Activity]:
        position, self._position = self._position, self._stream.all_calls.step_count
        return self._stream.activity_after(position)

    async def _state(self, recent: list[Activity]) -> bytes:
        self._state_due = trio.current_time() + _STATE_INTERVAL
        return _frame(b"state", await self._stream.states.now(recent))


def _frame(event: bytes, data: object) -> bytes:
    return b"event: %b\ndata: %b\n\n" % (event, msgspec.json.encode(data))
