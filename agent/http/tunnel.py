"""Passing a WebSocket's bytes between a caller and a server, once the server has answered 101.

Each direction reads only after its last write has gone out, so it holds one read at most. Frames pass
unchanged, and so any extension works. We follow only their lengths, to be able to close between two.
"""

import os
from contextlib import suppress
from dataclasses import dataclass, field

import trio

from agent.http import sockets
from agent.http.frames import FrameTracker, close_frame
from agent.http.messages import Response
from agent.settings import KIB
from fdk.wire import Headers

UPGRADE_HEADERS: Headers = [(b"Upgrade", b"websocket"), (b"Connection", b"Upgrade")]
GOING_AWAY, POLICY_VIOLATION = 1001, 1008

GRACE = 2  # for the frames under way to end, and again for both peers to hang up
CALLER_CHECK = 15
_READ = 64 * KIB


@dataclass(frozen=True, slots=True)
class End:
    stream: trio.abc.Stream
    early: bytes  # what was read from it with the handshake


class Tunnel:
    def __init__(self, server: End) -> None:
        self._server = server
        self._up, self._down = _Direction(), _Direction()
        self._passing = trio.CancelScope()

    def close(self, code: int, reason: str) -> None:
        """Send both peers a Close, and then end `run`. Only the first reason counts."""
        self._up.close(close_frame(code, reason, os.urandom(4)))
        self._down.close(close_frame(code, reason))
        self._end_soon()

    async def run(self, caller: End) -> None:
        """Until a peer hangs up, or `close`. Whoever opened the two streams closes them."""
        ends = caller, self._server
        for end in ends:
            sockets.probe_when_silent(end.stream)
        with self._passing:
            async with trio.open_nursery() as nursery:
                nursery.start_soon(self._watch, caller)
                async with trio.open_nursery() as directions:
                    directions.start_soon(self._pass, self._up, caller, self._server)
                    directions.start_soon(self._pass, self._down, self._server, caller)
                nursery.cancel_scope.cancel()
        async with trio.open_nursery() as nursery:
            for end in ends:
                nursery.start_soon(sockets.linger, end.stream, GRACE)

    async def _pass(self, direction: "_Direction", source: End, sink: End) -> None:
        # If a write fails, the other direction still delivers what that peer sent before it left.
        with suppress(trio.BrokenResourceError):
            await direction.run(source, sink.stream)
        if direction.source_ended:  # a WebSocket has no half-close
            self._passing.cancel()

    async def _watch(self, caller: End) -> None:
        """While the server takes nothing, we do not read, and so would not hear that the caller has left."""
        while not sockets.is_reset(caller.stream):  # noqa: ASYNC110 (no event tells of it)
            await trio.sleep(CALLER_CHECK)
        self._end_soon()

    def _end_soon(self) -> None:
        self._passing.deadline = min(self._passing.deadline, trio.current_time() + GRACE)


class _Direction:
    def __init__(self) -> None:
        self.source_ended = False
        self._frames = FrameTracker()
        self._close = b""
        self._reading = trio.CancelScope()

    def close(self, frame: bytes) -> None:
        self._close = self._close or frame
        if self._frames.between_frames:
            self._reading.cancel()

    async def run(self, source: End, sink: trio.abc.Stream) -> None:
        data = source.early
        while not self.source_ended:
            if taken := self._frames.follow(data, to_boundary=bool(self._close)):
                await sink.send_all(data[:taken])
            if self._close and self._frames.between_frames:
                if not self._frames.saw_close:
                    await sink.send_all(self._close)
                return
            data = await self._read(source.stream)

    async def _read(self, source: trio.abc.Stream) -> bytes:
        data = b""
        with trio.CancelScope() as self._reading:
            with suppress(trio.BrokenResourceError):
                data = await sockets.receive_answer(source, _READ)
            self.source_ended = not data
        return data


@dataclass(slots=True)
class Switched(Response):
    """A server's 101. Its tunnel can be run only until the response's handler returns."""

    tunnel: Tunnel = field(kw_only=True)
