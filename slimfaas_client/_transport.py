"""The socket. Writes gather in a buffer, so that all frames of one turn of the loop leave together."""

import asyncio
import ssl
from abc import ABC, abstractmethod
from contextlib import suppress

import anyio
from anyio.abc import ByteStream
from anyio.lowlevel import checkpoint_if_cancelled

from slimfaas_client._errors import SlimFaasConnectionError
from slimfaas_client._options import Endpoint
from slimfaas_client._signal import Signal
from slimfaas_client._tasks import on_asyncio

READ_SIZE = 256 * 1024
CONGESTED = 128 * 1024
# Results and pongs do not wait for room, so a server that asks and never reads could pile them up.
MAX_UNSENT = 64 * 1024 * 1024
LAST_WORDS = 0.1


class Transport(ABC):
    def __init__(self) -> None:
        self.progress = 0  # grows whenever the server shows that it is alive
        self._buffer = bytearray()
        self._filled = Signal()
        self._room = Signal()
        self._sending = False
        self._extra_frames = 0  # frames that were let in beyond CONGESTED

    @property
    def congested(self) -> bool:
        return len(self._buffer) >= CONGESTED

    async def wait_for_room(self) -> None:
        """All waiters wake together and write one frame each, which is what makes them take turns."""
        await self._room.wait()
        self._extra_frames += 1

    def write(self, data: bytes) -> None:
        if not self._buffer:
            self._schedule()
        self._buffer += data

    async def receive(self) -> bytes:
        if len(self._buffer) > MAX_UNSENT + self._extra_frames * CONGESTED:
            raise SlimFaasConnectionError("the server keeps sending and does not read")
        if not (data := await self._receive()):
            raise SlimFaasConnectionError("the server hung up")
        self.progress += 1
        return data

    async def keep_sending(self) -> None:
        while True:
            while not self._buffer:
                await self._filled.wait()
            await checkpoint_if_cancelled()  # leaves the buffer for aclose()
            self._sending = True
            await self._send(self._take())
            self._sending = False

    async def aclose(self) -> None:
        """Close, even when cancelled. What is left, such as a close frame, gets a moment to leave."""
        self._room.notify()
        try:
            if self._buffer and not self._sending:  # nothing may follow a write that was cut short
                with anyio.move_on_after(LAST_WORDS, shield=True), suppress(OSError):
                    await self._send(self._take())
        finally:
            with anyio.CancelScope(shield=True):
                await self._close()

    def _schedule(self) -> None:
        self._filled.notify()

    def _take(self) -> bytes:
        if self.congested:
            self.progress += 1
            self._room.notify()
        data = bytes(self._buffer)
        self._buffer.clear()
        self._extra_frames = 0
        return data

    @abstractmethod
    async def _receive(self) -> bytes: ...

    @abstractmethod
    async def _send(self, data: bytes) -> None: ...

    @abstractmethod
    async def _close(self) -> None: ...


class AnyioTransport(Transport):
    def __init__(self, stream: ByteStream) -> None:
        super().__init__()
        self._stream = stream

    async def _receive(self) -> bytes:
        try:
            return await self._stream.receive(READ_SIZE)
        except anyio.EndOfStream:
            return b""
        except anyio.BrokenResourceError as error:
            raise _broken(error) from error

    async def _send(self, data: bytes) -> None:
        try:
            await self._stream.send(data)
        except anyio.BrokenResourceError as error:
            raise _broken(error) from error

    async def _close(self) -> None:
        await anyio.aclose_forcefully(self._stream)


class AsyncioTransport(Transport):
    """asyncio's own streams. anyio's cost two more system calls for each read, and a task switch to write."""

    def __init__(self, reader: asyncio.StreamReader, writer: asyncio.StreamWriter) -> None:
        super().__init__()
        self._reader, self._writer = reader, writer
        self._call_soon = asyncio.get_running_loop().call_soon

    def _schedule(self) -> None:
        self._call_soon(self._send_nowait)

    def _send_nowait(self) -> None:
        transport = self._writer.transport
        if transport.is_closing() or transport.get_write_buffer_size():
            self._filled.notify()  # leave it to the task, which can wait
        elif self._buffer:
            transport.write(self._take())

    async def _receive(self) -> bytes:
        return await self._reader.read(READ_SIZE)

    async def _send(self, data: bytes) -> None:
        self._writer.write(data)
        await self._writer.drain()

    async def _close(self) -> None:
        self._writer.transport.abort()
        with suppress(OSError):
            await self._writer.wait_closed()


def _broken(error: Exception) -> SlimFaasConnectionError:
    return SlimFaasConnectionError(str(error.__cause__ or "the connection broke"))


async def open_transport(endpoint: Endpoint) -> Transport:
    host, port, context = endpoint.host, endpoint.port, endpoint.ssl_context
    if endpoint.secure and context is None:
        context = await anyio.to_thread.run_sync(ssl.create_default_context)  # it reads certificates
    if on_asyncio():
        return AsyncioTransport(*await asyncio.open_connection(host, port, ssl=context, limit=READ_SIZE))
    try:
        if context is None:
            return AnyioTransport(await anyio.connect_tcp(host, port))
        # WebSocket has its own closing handshake, so TLS's may be left out, as many servers do.
        tls = await anyio.connect_tcp(host, port, ssl_context=context, tls_standard_compatible=False)
        return AnyioTransport(tls)
    except (anyio.BrokenResourceError, anyio.EndOfStream) as error:
        raise _broken(error) from error
