"""A body that can be read many times: in memory if it is small, and else in a file with no name."""

import os
import tempfile
from collections.abc import AsyncIterator
from contextlib import asynccontextmanager, suppress
from dataclasses import dataclass
from pathlib import Path

import trio

from agent.http.messages import Body, HttpError, pieces_of

_IN_MEMORY = 256 * 1024


@dataclass(frozen=True)
class Spool:
    content: bytes | int  # or a file's descriptor
    size: int

    def reader(self) -> Body:
        return self.content if isinstance(self.content, bytes) else _Reader(self.content, self.size)


@asynccontextmanager
async def spooled(body: Body, folder: Path) -> AsyncIterator[Spool]:
    with tempfile.SpooledTemporaryFile(_IN_MEMORY, dir=str(folder)) as file:
        try:
            async for piece in pieces_of(body):
                if file.tell() + len(piece) <= _IN_MEMORY:
                    file.write(piece)
                else:
                    await trio.to_thread.run_sync(file.write, piece)
            if (size := file.tell()) > _IN_MEMORY:
                await trio.to_thread.run_sync(file.flush)
        except OSError as error:
            with suppress(OSError):  # closing retries the write that failed
                file.close()
            raise HttpError(
                503, f"the body cannot be stored: {error.strerror}", [(b"Retry-After", b"5")]
            ) from error
        file.seek(0)
        yield Spool(file.read() if size <= _IN_MEMORY else file.fileno(), size)


class _Reader:
    def __init__(self, descriptor: int, length: int) -> None:
        self.length: int | None = length
        self._descriptor = descriptor
        self._offset = 0

    async def read(self) -> bytes:
        piece = await trio.to_thread.run_sync(os.pread, self._descriptor, _IN_MEMORY, self._offset)
        self._offset += len(piece)
        return piece
