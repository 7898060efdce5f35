"""Our end of a WebSocket that a peer opened: wsproto joined to a trio stream.

Many tasks send on one socket, and a send that was cancelled halfway would corrupt it. So they add
whole messages to a buffer, taking turns when it is full, and one task writes that out.
"""

from collections.abc import Awaitable, Callable
from contextlib import suppress
from typing import Any, NoReturn

import trio
from wsproto import ConnectionType, WSConnection, events
from wsproto.connection import ConnectionState
from wsproto.frame_protocol import CloseReason
from wsproto.utilities import ProtocolError

from agent.http import sockets
from agent.http.exchange import Exchange
from agent.http.messages import HttpError
from agent.settings import KIB, MIB, Limits
from agent.tasks import Alarm, plain_nursery

Message = str | bytes

_READ = 256 * KIB
_CONGESTED = 128 * KIB
_MOST_UNSENT = 4 * MIB  # replies do not wait for room, so a peer that asks and never reads piles them up
_EVENTS_PER_TURN = 128
_LOOKS = 4  # for signs of life, in each timeout


class Closed(Exception):
    """The connection is over. The message says why."""

    def __init__(self, reason: str, code: int = CloseReason.POLICY_VIOLATION) -> None:
        super().__init__(reason)
        self.code = code


def accept(exchange: Exchange, limits: Limits) -> "WebSocket":
    protocol = WSConnection(ConnectionType.SERVER)
    try:
        if exchange.method != b"GET" or exchange.body or not exchange.host:
            raise ValueError("it must be a GET with a Host and no body")
        protocol.initiate_upgrade_connection(exchange.headers, exchange.target)
    except (ProtocolError, ValueError) as error:
        raise HttpError(400, f"this route takes only a WebSocket upgrade: {error}") from error
    return WebSocket(protocol, *exchange.take_over(), limits)


class WebSocket:
    def __init__(self, protocol: WSConnection, stream: trio.abc.Stream, early: bytes, limits: Limits) -> None:
        self._protocol = protocol
        self._stream = stream
        self._early = early
        self._limits = limits
        self._open = True
        self._heard = False
        self._unsent = bytearray()
        self._writing = False
        self._filled = Alarm()
        self._lock = trio.Lock()
        self._room = trio.lowlevel.ParkingLot()
        self._parts: list[Any] = []  # of an unfinished message: all text, or all bytes
        self._size = 0
        self._write(events.AcceptConnection())

    async def run(self, take: Callable[[Message], Awaitable[None]]) -> NoReturn:
        """Give each message to `take`, until the connection ends with `Closed`."""
        async with plain_nursery() as nursery:
            nursery.start_soon(self._keep_writing)
            nursery.start_soon(self._watch)
            await self._keep_reading(take)

    def close(self, why: Closed) -> None:
        """Send a Close, if the socket takes that at once. What is sent from now on is dropped."""
        with suppress(ProtocolError):
            self._write(events.CloseConnection(why.code, str(why)))
        self._open = False
        self._room.unpark_all()

    async def send(self, *messages: Message) -> None:
        """Wait for room, and then send all of these or none."""
        if len(self._unsent) >= _CONGESTED or self._lock.locked():
            async with self._lock:
                while self._open and len(self._unsent) >= _CONGESTED:
                    await self._room.park()
                return self.send_nowait(*messages)
        return self.send_nowait(*messages)

    def send_nowait(self, *messages: Message) -> None:
        self._write(
            *(events.TextMessage(m) if isinstance(m, str) else events.BytesMessage(m) for m in messages)
        )

    def _write(self, *outgoing: events.Event) -> None:
        if not self._open:
            return
        # Other tasks get a turn between the peer's Close and our `close`, and may send nothing in it.
        sent_close = self._protocol.state is ConnectionState.REMOTE_CLOSING
        if sent_close and not isinstance(outgoing[0], events.CloseConnection):
            return
        data = b"".join(map(self._protocol.send, outgoing))
        if not (self._unsent or self._writing):
            data = data[sockets.send_nowait(self._stream, data) :]
        if data:
            self._unsent += data
            self._filled.ring()

    async def _keep_writing(self) -> NoReturn:
        while True:
            await self._filled.wait()
            while self._unsent:
                data, self._unsent, self._writing = self._unsent, bytearray(), True
                self._room.unpark_all()
                try:
                    await self._stream.send_all(data)
                except trio.BrokenResourceError as error:
                    raise Closed("the connection broke") from error
                self._writing = False

    async def _keep_reading(self, take: Callable[[Message], Awaitable[None]]) -> NoReturn:
        data = self._early
        while True:
            self._protocol.receive_data(data)
            for count, event in enumerate(self._protocol.events(), 1):
                if (message := self._gather(event)) is not None:
                    await take(message)
                if count % _EVENTS_PER_TURN == 0:
                    await trio.lowlevel.checkpoint()
            if len(self._unsent) > _MOST_UNSENT:
                raise Closed("it keeps sending and does not read")
            try:
                data = await sockets.receive_answer(self._stream, _READ)
            except trio.BrokenResourceError as error:
                raise Closed("the connection broke") from error
            if not data:
                raise Closed("it hung up")
            self._heard = True

    def _gather(self, event: events.Event) -> Message | None:
        if isinstance(event, events.Ping):
            self._write(event.response())
        elif isinstance(event, events.CloseConnection):  # the peer's, or wsproto's own for a malformed frame
            reason = f"{event.code:d} {event.reason or ''}".strip()
            code = CloseReason.NORMAL_CLOSURE if event.code == CloseReason.NO_STATUS_RCVD else event.code
            raise Closed(f"the WebSocket was closed ({reason})", code)
        elif isinstance(event, events.Message):
            self._size += len(event.data)
            if self._size > (most := self._limits.max_message):
                problem = f"it sent a message of more than {most} bytes (--max-message)"
                raise Closed(problem, CloseReason.MESSAGE_TOO_BIG)
            if event.data:
                self._parts.append(event.data)
            if event.message_finished:
                parts, self._parts, self._size = self._parts, [], 0
                return "".join(parts) if isinstance(event, events.TextMessage) else b"".join(parts)
        return None

    async def _watch(self) -> NoReturn:
        """Counting looks and not seconds, so that a pause of our own is not held against the peer."""
        silent_looks = 0
        while silent_looks < _LOOKS:
            self._heard = False
            await trio.sleep(self._limits.worker_timeout / _LOOKS)
            silent_looks = 0 if self._heard else silent_looks + 1
            if silent_looks:
                self._write(events.Ping())
        raise Closed(f"it answered no ping for {self._limits.worker_timeout:g} s (--worker-timeout)")
