"""The part of a streamed body that has arrived and has not been read yet. The agent uses this too.

The protocol has no flow control for one call: the only brake is to stop reading the socket, which
stops every call. So that brake is held only briefly, and what is still unread then goes to a
temporary file. The file always holds older bytes than memory does, which keeps them in order.
"""

import tempfile
import threading
from collections import deque
from contextlib import suppress
from typing import IO

import anyio

from slimfaas_client._errors import SlimFaasStreamError
from slimfaas_client._signal import Signal

HIGH_WATER = 1024 * 1024
LOW_WATER = HIGH_WATER // 2
PATIENCE = 0.02
READ_SIZE = 256 * 1024


class SpoolFull(OSError):
    pass


class _File:
    """A temporary file. Each method blocks, and runs in a thread."""

    def __init__(self, folder: str | None) -> None:
        self._folder = folder
        self._lock = threading.Lock()
        self._file: IO[bytes] | None = None
        self._closed = False

    def _at(self, offset: int) -> IO[bytes]:
        if self._closed:
            raise OSError("it is closed")
        if self._file is None:
            self._file = tempfile.TemporaryFile(prefix="slimfaas-body-", dir=self._folder)  # noqa: SIM115
        self._file.seek(offset)
        return self._file

    def write(self, offset: int, chunks: deque[bytes]) -> None:
        with self._lock:
            file = self._at(offset)
            file.write(b"".join(chunks))
            file.flush()

    def read(self, offset: int, size: int) -> bytes:
        with self._lock:
            return self._at(offset).read(size)

    def close(self) -> None:
        with self._lock:
            self._closed = True
            if self._file is not None:
                with suppress(OSError):  # on a full disk, closing retries the write that failed
                    self._file.close()


class Spool:
    def __init__(
        self, max_file_size: int, disk_threads: anyio.CapacityLimiter | None, folder: str | None = None
    ) -> None:
        self.ended = False
        self._folder = folder
        self._max_file_size = max_file_size
        self._threads = disk_threads
        self._failure: str | None = None
        self._changed = Signal()
        self._chunks: deque[bytes] = deque()
        self._size = 0
        self._file: _File | None = None
        self._read_at = self._write_at = 0
        self._writing = False

    @property
    def full(self) -> bool:
        return self._size > HIGH_WATER

    def feed(self, chunk: bytes) -> None:
        if chunk and not self.ended and self._failure is None:
            self._chunks.append(chunk)
            self._size += len(chunk)
            self._changed.notify()

    def end(self) -> None:
        self.ended = True
        self._changed.notify()

    def fail(self, reason: str) -> None:
        self._failure = self._failure or reason
        self._chunks.clear()
        self._size = 0
        self._changed.notify()

    def whole(self) -> bytes | None:
        """All that is unread, if the body has ended and that is in memory."""
        return b"".join(self._chunks) if self.ended and not (self._file or self._failure) else None

    async def get(self) -> bytes | None:
        while self._failure is None:
            if self._file is not None and self._read_at < self._write_at:
                return await self._read(self._file)
            if not self._writing:
                if self._chunks:
                    chunk = self._chunks.popleft()
                    self._size -= len(chunk)
                    if self._size <= LOW_WATER:
                        self._changed.notify()
                    return chunk
                if self.ended:
                    return None
            await self._changed.wait()
        raise SlimFaasStreamError(f"the body is incomplete: {self._failure}")

    async def make_room(self) -> None:
        """Empty most of the memory, through the handler or else to disk. Raises OSError if neither works."""
        if self._read_at == self._write_at:  # a handler that is already behind gets no more patience
            with anyio.move_on_after(PATIENCE):
                while self._size > LOW_WATER:
                    await self._changed.wait()
        if self._size > LOW_WATER:
            await self._spill()

    async def aclose(self) -> None:
        """Give up whatever is not in memory already."""
        if not self.ended or self._file is not None:
            self.fail("its handler has returned")
        if self._file is not None:
            with anyio.CancelScope(shield=True):
                await anyio.to_thread.run_sync(self._file.close, limiter=self._threads)

    async def _spill(self) -> None:
        if self._read_at == self._write_at:
            self._read_at = self._write_at = 0
        if self._write_at + self._size > self._max_file_size:
            raise SpoolFull(f"it exceeds max_spool_size ({self._max_file_size} bytes)")
        chunks, size = self._chunks, self._size
        self._chunks, self._size = deque(), 0
        self._file = self._file or _File(self._folder)
        self._writing = True
        # If this fails, `_writing` stays set: nobody reads past the gap before the body is failed.
        await anyio.to_thread.run_sync(self._file.write, self._write_at, chunks, limiter=self._threads)
        self._write_at += size
        self._writing = False
        self._changed.notify()

    async def _read(self, file: _File) -> bytes:
        size = min(READ_SIZE, self._write_at - self._read_at)
        try:
            chunk = await anyio.to_thread.run_sync(file.read, self._read_at, size, limiter=self._threads)
        except OSError as error:
            raise SlimFaasStreamError(f"the body's temporary file is unreadable: {error}") from error
        self._read_at += size
        return chunk
