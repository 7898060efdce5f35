"""The agent's connection: requests in, replies out, and no timeouts."""

from __future__ import annotations

import socket
from contextlib import suppress

from fdk.api.request import BodyStream, IncompleteBody
from fdk.http1.codec import Codec, Head, Malformed
from fdk.http1.selection import new_codec
from fdk.server.reply import InvalidResponse, Reply
from fdk.server.scheduler import Scheduler

_MAX_HEAD = 4 * 1024 * 1024  # Fn accepts 1 MiB, and then adds a prefix to every name in it
_REASONS = {
    200: b"OK",
    400: b"Bad Request",
    404: b"Not Found",
    405: b"Method Not Allowed",
    500: b"Internal Server Error",
    502: b"Bad Gateway",
    504: b"Gateway Timeout",
}
_READ_SIZE = 120 * 1024  # a larger buffer would be mapped and unmapped for each read


class Disconnected(Exception):
    """The connection is of no further use."""


class Connection:
    def __init__(self, sock: socket.socket, scheduler: Scheduler) -> None:
        sock.setblocking(True)  # whatever default timeout the function has set
        self._socket = sock
        self.scheduler = scheduler
        self._codec = new_codec(serving=True, max_head=_MAX_HEAD)
        self._owed: int | None = None  # how much of a stream's declared length is still to come
        self._held = b""
        self.is_streaming = False
        self.body = _Body(self._codec, sock, scheduler, ended=True)

    async def next_request(self) -> Head:
        """Wait for a request. Its body is then in `body`."""
        try:
            while not isinstance(head := self._codec.next_head(), Head):
                if head:
                    self._codec = head
                else:
                    await self.scheduler.wait_readable(self._socket)
                    self._codec.feed(_receive(self._socket))
        except EOFError:
            raise Disconnected from None
        self.is_streaming = False
        self.body = _Body(self._codec, self._socket, self.scheduler)
        if self._codec.awaits_continue:
            await self._send(self._codec.encode_continue())
        return head

    async def send_whole(self, reply: Reply) -> None:
        # A peer that writes all of its request before it reads would otherwise never see the reply.
        await self.body.discard()
        head = self._codec.encode_response(reply.status, _REASONS[reply.status], reply.headers, reply.length)
        body = self._codec.encode_piece(reply.body)
        if len(body) > _READ_SIZE:  # a second write costs less than a copy
            await self._send(head)
            head = b""
        await self._send(head + body + self._codec.encode_end())

    async def start_stream(self, start: Reply) -> None:
        self.is_streaming = True
        self._owed = start.length
        self._held = self._codec.encode_response(
            start.status, _REASONS[start.status], start.headers, start.length
        )
        await self.send_piece(start.body)

    async def send_piece(self, piece: bytes) -> None:
        if self._owed is not None:
            self._owed -= len(piece)
            if self._owed < 0:
                raise InvalidResponse("the streamed response is longer than its Content-Length")
        self._held += self._codec.encode_piece(piece)
        # The piece that completes a declared length tells the agent that all went well, so it
        # waits until the iterator has really ended.
        if self._owed != 0:
            data, self._held = self._held, b""
            await self._send(data)

    def check_stream_length(self) -> None:
        if self._owed:
            raise InvalidResponse("the streamed response is shorter than its Content-Length")

    async def end_stream(self) -> None:
        data, self._held = self._held, b""
        await self._send(data + self._codec.encode_end())

    async def reuse(self) -> bool:
        """Finish with this request, and say whether another can follow."""
        await self.body.discard()
        if reusable := self._codec.keeps_alive:
            self._codec = self._codec.for_next_exchange()
        return reusable

    async def close(self) -> None:
        with suppress(OSError):
            self._socket.shutdown(socket.SHUT_RDWR)  # a forked child may hold the socket open too
        await self.body.revoke()
        self._socket.close()

    async def _send(self, data: bytes) -> None:
        try:
            if not self.scheduler.has_loop:
                self._socket.sendall(data)
                return
            rest = memoryview(data)
            while True:
                with suppress(BlockingIOError):
                    rest = rest[self._socket.send(rest, socket.MSG_DONTWAIT) :]
                if not rest:
                    return
                await self.scheduler.wait_writable(self._socket)
        except OSError as error:
            raise Disconnected from error


class _Body(BodyStream):
    """One request's body, read from the socket on demand."""

    def __init__(self, codec: Codec, sock: socket.socket, scheduler: Scheduler, ended: bool = False) -> None:
        self._ended = ended
        self._codec = codec
        self._socket = sock
        self._scheduler = scheduler
        self._reading = False
        self._revoked = False

    def __next__(self) -> bytes:
        self._start_reading()
        try:
            while (piece := self._parse()) is None:
                self._codec.feed(_receive(self._socket))
        finally:
            self._reading = False
        if not piece:
            raise StopIteration
        return piece

    async def __anext__(self) -> bytes:
        self._start_reading()
        try:
            piece = await self._read()
        finally:
            self._reading = False
        if not piece:
            raise StopAsyncIteration
        return piece

    async def wait_for_hang_up(self) -> bool:
        await self._scheduler.wait_readable(self._socket)
        with suppress(ConnectionError):
            return not self._socket.recv(1, socket.MSG_PEEK)
        return True

    async def revoke(self) -> None:
        """Take the socket back from any thread or task that outlives the handler."""
        self._revoked = True
        while self._reading:
            await self._scheduler.sleep(0.005)

    async def discard(self) -> None:
        if not self._revoked:
            await self.revoke()
            with suppress(IncompleteBody):
                while await self._read():
                    pass

    def _start_reading(self) -> None:
        if self._reading:
            raise RuntimeError("another task or thread is already reading the request body")
        if self._revoked:
            raise RuntimeError("the call has ended; read the request body before the handler returns")
        self._reading = True

    async def _read(self) -> bytes:
        while (piece := self._parse()) is None:
            await self._scheduler.wait_readable(self._socket)
            self._codec.feed(_receive(self._socket))
        return piece

    def _parse(self) -> bytes | None:
        """The next piece, or b"" at the end, or None if more must be received first."""
        if self._ended:
            return b""
        try:
            piece, self._ended = self._codec.next_pieces()
        except (EOFError, Malformed):
            raise IncompleteBody("the request body broke off before its end") from None
        return piece if piece or self._ended else None


def _receive(sock: socket.socket) -> bytes:
    try:
        return sock.recv(_READ_SIZE)
    except ConnectionError:
        return b""
