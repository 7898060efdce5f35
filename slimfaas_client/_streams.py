"""The two halves of a sync request, as a handler sees them."""

from collections.abc import Awaitable, Callable, Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any, Protocol, Self

ResponseHeaders = Mapping[str, str | Sequence[str]]


class ChunkSource(Protocol):
    async def get(self) -> bytes | None:
        """The next chunk, or None at the end."""


class SyncBodyStream:
    """A request's body, as it arrives. Reading one that was cut short raises `SlimFaasStreamError`."""

    def __init__(self, queue: ChunkSource | None = None) -> None:
        self._source = queue  # None once it has ended
        self._unread = bytearray()  # kept here, so that a cancelled read loses nothing

    def __aiter__(self) -> Self:
        return self

    async def __anext__(self) -> bytes:
        chunk = self._take(len(self._unread)) if self._unread else await self._pull()
        if chunk is None:
            raise StopAsyncIteration
        return chunk

    async def read(self, n: int = -1) -> bytes:
        """`n` bytes, or fewer at the end of the body. A negative `n` reads all of it."""
        while (n < 0 or len(self._unread) < n) and (chunk := await self._pull()) is not None:
            self._unread += chunk
        return self._take(len(self._unread) if n < 0 else n)

    async def readall(self) -> bytes:
        return await self.read()

    async def _pull(self) -> bytes | None:
        if self._source is None:
            return None
        chunk = await self._source.get()
        if chunk is None:
            self._source = None
        return chunk

    def _take(self, size: int) -> bytes:
        taken = bytes(memoryview(self._unread)[:size])
        del self._unread[:size]
        return taken


@dataclass
class SyncResponse:
    status_code: int = 200
    headers: dict[str, list[str]] = field(default_factory=dict)


class SyncResponseWriter:
    """A request's response. Once nobody awaits it, each method raises `SlimFaasStreamError`."""

    def __init__(
        self,
        correlation_id: str,
        send_start: Callable[[str, SyncResponse], Awaitable[None]],
        send_chunk: Callable[[str, bytes], Awaitable[None]],
        send_end: Callable[[str], Awaitable[None]],
        *,
        is_cancelled: Callable[[], bool] = lambda: False,
    ) -> None:
        self._is_cancelled = is_cancelled
        self._id = correlation_id
        self._send_start, self._send_chunk, self._send_end = send_start, send_chunk, send_end
        self._started = self._completed = False

    @property
    def cancelled(self) -> bool:
        """Whether nobody awaits the response any more."""
        return self._is_cancelled()

    async def start(self, status_code: int = 200, headers: ResponseHeaders | None = None) -> None:
        """Send the status and the headers. Without this, the response is a 200 with none."""
        if self._started:
            raise RuntimeError("the response has already started: call start() once, before any write()")
        lists: dict[str, list[Any]] = {
            name: list(value) if isinstance(value, list | tuple) else [value]
            for name, value in (headers or {}).items()
        }
        self._started = True
        try:
            await self._send_start(self._id, SyncResponse(status_code, lists))
        except ValueError:
            self._started = False  # nothing was sent, so the handler may try other values
            raise

    async def write(self, data: bytes) -> None:
        """Send part of the body. This waits while the connection is congested."""
        if self._completed:
            raise RuntimeError("the response is already completed: nothing can be written after complete()")
        if not isinstance(data, bytes | bytearray | memoryview):
            raise TypeError(f"write() takes bytes, not {type(data).__name__}: encode it first")
        if not self._started:
            await self.start()
        if data:
            await self._send_chunk(self._id, data)

    async def complete(self) -> None:
        """End the response, as returning from the handler does. Calling it again does nothing."""
        if not self._started:
            await self.start()
        if not self._completed:
            self._completed = True
            await self._send_end(self._id)
