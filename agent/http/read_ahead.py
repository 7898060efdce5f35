"""Fetching a body before it is read, so that a replica need not wait for a slow caller.

What has been fetched waits in memory, and then in a file with no name. If there is room for it in
neither, the rest passes straight through, with back-pressure.
"""

import math
import os
import shutil
import tempfile
from collections import Counter, deque
from collections.abc import Callable
from contextlib import suppress
from dataclasses import dataclass, field
from pathlib import Path
from typing import IO

import trio

from agent.http.messages import BodyStream, ClientGone
from agent.settings import KIB, MIB

_ALWAYS_IN_MEMORY = 64 * KIB
_MOST_IN_MEMORY = 2 * MIB
_ALL_IN_MEMORY = 16 * MIB
_PIECE_OVERHEAD = 64
_READ = 256 * KIB
_LEFT_FREE = 64 * MIB  # the queue is on the same disk
_SHARE = 3 / 4  # of the disk that other owners leave
_ASKING_AGAIN = 1
_PATIENCE = 0.02  # for a reader that keeps up, which then needs no file


@dataclass
class BufferSpace:
    """What all bodies share."""

    folder: Path
    disk: int
    memory: int = _ALL_IN_MEMORY
    used: Counter[str] = field(default_factory=Counter)  # of the disk, by owner

    def has_disk(self, owner: str, size: int) -> bool:
        return self.used[owner] + size <= (self.disk + self.used[owner]) * _SHARE

    def take_disk(self, owner: str, size: int) -> None:
        self.disk -= size
        self.used[owner] += size
        if not self.used[owner]:
            del self.used[owner]


@dataclass(slots=True)
class _Extent:
    start: int
    end: int


class ReadAhead:
    def __init__(
        self, source: BodyStream, space: BufferSpace, owner: str = "", largest_file: float = math.inf
    ) -> None:
        self.length = source.length
        self._owner = owner
        self._largest_file = largest_file
        self.awaits_source = False
        self._source = source
        self._space = space
        self._pieces: deque[bytes | _Extent] = deque()
        self._in_memory = self._on_disk = self._file_size = self._file_end = 0
        self._file: IO[bytes] | None = None
        self._fetching, self._complete, self._broken, self._has_reader = True, False, False, False
        self._changed = trio.lowlevel.ParkingLot()

    async def fetch(
        self,
        longest_pause: float = math.inf,
        longest: float = math.inf,
        may_stop: Callable[[], bool] = lambda: True,
    ) -> bool:
        """Whether the whole body was fetched. If this fails, the reader gets the start and then an error.

        After either time it stops early, once it may.
        """
        deadline, self._broken = trio.current_time() + longest, True
        try:
            while not self._complete:
                with trio.move_on_at(min(deadline, trio.current_time() + longest_pause)) as waiting:
                    piece = await self._source.read()
                if waiting.cancelled_caught:
                    if may_stop():
                        break
                    deadline = trio.current_time() + _ASKING_AGAIN
                elif not piece:
                    self._complete = True
                elif not await self._keep(piece):
                    break
            self._broken = False
        finally:
            self._fetching = False
            self._changed.unpark_all()
        return self._complete

    def whole(self) -> bytes | None:
        """If it is complete and small. Joining a large one would cost more than sending its pieces."""
        pieces = [piece for piece in self._pieces if isinstance(piece, bytes)]
        if not self._complete or len(pieces) < len(self._pieces) or self._in_memory > 2 * _ALWAYS_IN_MEMORY:
            return None
        self._pieces = deque([body := b"".join(pieces)])
        return body

    async def read(self) -> bytes:
        self._has_reader = True
        while self._fetching and not self._pieces:
            await self._changed.park()
        if self._pieces:
            return await self._next_piece()
        if self._broken:
            raise ClientGone("the body was cut short")
        if self._complete:
            return b""
        self.awaits_source = True  # and it stays so if we are cancelled
        piece = await self._source.read()
        self.awaits_source = False
        return piece

    async def aclose(self) -> None:
        self._count(-self._in_memory)
        self._space.take_disk(self._owner, -self._file_size)
        self._file_size = 0
        if self._file:
            with trio.CancelScope(shield=True), suppress(OSError):
                await trio.to_thread.run_sync(self._file.close)

    @property
    def _is_full(self) -> bool:
        return self._in_memory >= (_MOST_IN_MEMORY if self._space.memory > 0 else _ALWAYS_IN_MEMORY)

    async def _keep(self, piece: bytes) -> bool:
        """Whether there is room for more."""
        if self._is_full and self._has_reader and not self._on_disk:
            with trio.move_on_after(_PATIENCE):
                while self._is_full:
                    await self._changed.park()
        has_room = not self._is_full
        if has_room or not await self._write(piece):
            self._pieces.append(piece)
            self._count(len(piece) + _PIECE_OVERHEAD)
        else:
            has_room = True
        self._changed.unpark_all()
        return has_room

    async def _write(self, piece: bytes) -> bool:
        start = self._file_end if self._on_disk else 0
        end = start + len(piece)
        growth = max(0, end - self._file_size)
        if growth and (end > self._largest_file or not self._space.has_disk(self._owner, growth)):
            return False
        self._space.take_disk(self._owner, growth)
        self._file_size += growth
        if not await trio.to_thread.run_sync(self._write_at, start, piece):
            return False
        self._file_end, self._on_disk = end, self._on_disk + len(piece)
        if self._pieces and isinstance(last := self._pieces[-1], _Extent) and last.end == start:
            last.end = end
        else:
            self._pieces.append(_Extent(start, end))
        return True

    def _write_at(self, start: int, piece: bytes) -> bool:
        with suppress(OSError):
            if shutil.disk_usage(self._space.folder).free >= _LEFT_FREE:
                self._file = self._file or tempfile.TemporaryFile(dir=self._space.folder, buffering=0)  # noqa: SIM115
                return os.pwrite(self._file.fileno(), piece, start) == len(piece)
        return False

    async def _next_piece(self) -> bytes:
        if isinstance(first := self._pieces[0], bytes):
            self._pieces.popleft()
            self._count(-len(first) - _PIECE_OVERHEAD)
            self._changed.unpark_all()
            return first
        assert self._file
        size = min(_READ, first.end - first.start)
        piece = await trio.to_thread.run_sync(os.pread, self._file.fileno(), size, first.start)
        first.start += len(piece)
        self._on_disk -= len(piece)
        if first.start == first.end:
            self._pieces.popleft()
        return piece

    def _count(self, size: int) -> None:
        self._in_memory += size
        self._space.memory -= size
