"""Our end of a TLS connection that a peer opened.

`trio.SSLStream` can do nothing without awaiting. But a WebSocket sends its Close, and a waiting call asks
after its caller, where nothing may be awaited. OpenSSL on a non-blocking socket can do both.
"""

import os
import socket
import ssl
from collections.abc import Callable
from contextlib import suppress
from functools import partial
from typing import TypeVar

import trio

T = TypeVar("T")

_RECORD = 16 * 1024
_SEND_PER_TURN = 16 * _RECORD
_NOT_YET = (ssl.SSLWantReadError, ssl.SSLWantWriteError, BlockingIOError)


class TlsStream(trio.abc.HalfCloseableStream):
    def __init__(self, plain: trio.SocketStream, context: ssl.SSLContext) -> None:
        """Takes `plain`'s socket for itself. Raises `OSError` if the peer has left already."""
        with socket.socket(fileno=plain.socket.detach()) as raw:
            raw.setblocking(False)
            raw.getpeername()  # or `ssl` would take the socket, fail, and leave it open
            self.socket = context.wrap_socket(raw, server_side=True, do_handshake_on_connect=False)
        self._ahead = b""  # what `has_ended` came upon
        self._ended = self._receiving = False

    async def handshake(self) -> None:
        """Raises `trio.BrokenResourceError`, whose cause says what went wrong."""
        await self._retry(self.socket.do_handshake)

    def send_nowait(self, data: bytes) -> int:
        """OpenSSL may have begun on the rest, so the next send must start with it."""
        with suppress(OSError):
            return self._send_records(memoryview(data))
        return 0

    def send_unencrypted(self, data: bytes) -> None:
        """For a peer that turned out not to speak TLS."""
        with suppress(OSError):
            os.write(self.socket.fileno(), data)

    async def send_all(self, data: bytes | bytearray | memoryview) -> None:
        rest = memoryview(data)
        await trio.lowlevel.checkpoint_if_cancelled()
        while rest:
            rest = rest[await self._retry(partial(self._send_records, rest)) :]

    async def wait_send_all_might_not_block(self) -> None:
        await trio.lowlevel.wait_writable(self.socket)

    async def receive_some(self, max_bytes: int | None = None) -> bytes:
        self._receiving = True
        try:
            return await self._retry(lambda: self._receive_nowait(max_bytes or _RECORD))
        finally:
            self._receiving = False

    def has_ended(self) -> bool:
        """Whether the peer has sent close_notify. Many then wait for ours, so the socket stays open."""
        if not (self._ahead or self._receiving):  # a waiting reader would never hear of what we took
            with suppress(OSError):
                self._ahead = self._receive_nowait(_RECORD)
        return self._ended

    async def send_eof(self) -> None:
        """This ends TLS. What is received afterwards is not decrypted, and is only fit to be discarded."""
        self._send_close_notify()
        with suppress(OSError):
            self.socket.shutdown(socket.SHUT_WR)
        await trio.lowlevel.checkpoint()

    async def aclose(self) -> None:
        if self.socket.fileno() >= 0:
            self._send_close_notify()
            trio.lowlevel.notify_closing(self.socket)
            self.socket.close()
        await trio.lowlevel.checkpoint()

    def _send_close_notify(self) -> None:
        with suppress(OSError, ValueError):  # it is sent if there is room, and the answer is not awaited
            self.socket.unwrap()

    def _send_records(self, data: memoryview) -> int:
        """One at a time: given more, OpenSSL may send a part and not say how much."""
        sent = 0
        try:
            while sent < min(len(data), _SEND_PER_TURN):
                sent += self.socket.send(data[sent : sent + _RECORD])
        except _NOT_YET:
            if not sent:
                raise
        return sent

    def _receive_nowait(self, size: int) -> bytes:
        data, self._ahead = bytearray(self._ahead[:size]), self._ahead[size:]
        try:
            while len(data) < size and not self._ended:  # each read gives one record at most
                piece = self.socket.recv(min(size - len(data), _RECORD))
                data += piece
                self._ended = not piece
        except _NOT_YET:
            if not data:
                raise
        except OSError:
            self._ended = True
            if not data:  # what came before a reset still counts
                raise
        return bytes(data)

    async def _retry(self, operation: Callable[[], T]) -> T:
        await trio.lowlevel.checkpoint()
        while True:
            if self.socket.fileno() < 0:
                raise trio.ClosedResourceError
            try:
                return operation()
            except ssl.SSLWantWriteError:
                wait = trio.lowlevel.wait_writable
            except _NOT_YET:
                wait = trio.lowlevel.wait_readable
            except OSError as error:
                raise trio.BrokenResourceError from error
            try:
                await wait(self.socket)
            except trio.BusyResourceError as error:  # the peer made a read need a write, and takes none
                raise trio.BrokenResourceError from error
