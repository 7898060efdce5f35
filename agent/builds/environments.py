"""A cache of environments: a virtualenv or a node_modules for each set of dependencies.

Each lists every upload that has used it, and goes once those are gone. Nothing tells
when a served folder is done with one, so that use counts for a fixed time.
"""

import hashlib
import os
import shutil
import time
from collections import defaultdict
from collections.abc import Awaitable, Callable
from contextlib import suppress
from pathlib import Path

import trio

_COMPLETE, _USERS = "complete", "used-by"
_SERVED_USE = 7 * 24 * 60 * 60


class Environments:
    def __init__(self, root: Path, uploads: Path) -> None:
        self._root = root
        self._uploads = uploads
        self._served: dict[Path, Path] = {}  # each served folder's latest
        self._locks: defaultdict[Path, trio.Lock] = defaultdict(trio.Lock)
        self._installs = trio.Semaphore(2)

    async def get(self, key: object, source: Path, fill: Callable[[Path], Awaitable[None]]) -> Path:
        """The one for `key`, for the function in the folder `source`. `fill` gets an empty folder."""
        folder = self._root / hashlib.sha256(repr(key).encode()).hexdigest()[:16]
        async with self._locks[folder]:
            if is_new := not await trio.Path(folder / _COMPLETE).exists():
                async with self._installs:
                    await trio.to_thread.run_sync(_make_empty, folder)
                    await fill(folder)
            await trio.to_thread.run_sync(self._record_use, folder, source, is_new)
        return folder

    async def remove_unused(self) -> None:
        for folder in await trio.to_thread.run_sync(self._unused):
            if not self._locks[folder].locked():  # an install may take minutes
                async with self._locks[folder]:
                    await trio.to_thread.run_sync(self._remove_if_unused, folder)

    def _record_use(self, folder: Path, source: Path, is_new: bool) -> None:
        """The date of the file `complete` is that of the last use by a served folder."""
        with suppress(OSError):  # a full disk must not stop a function that is installed
            if self._uploads in source.parents:
                if is_new:
                    (folder / _COMPLETE).touch()
                    os.utime(folder / _COMPLETE, (0, 0))
                (folder / _USERS).mkdir(exist_ok=True)
                (folder / _USERS / source.name).touch()
            else:
                before, self._served[source] = self._served.get(source, folder), folder
                for each in folder, before:  # calls may still run on the one before
                    (each / _COMPLETE).touch()

    def _unused(self) -> list[Path]:
        served = set(self._served.copy().values())
        return [
            folder
            for folder in self._root.glob("?" * 16)
            if folder not in served and not self._is_used(folder)
        ]

    def _remove_if_unused(self, folder: Path) -> None:
        if not self._is_used(folder):
            (folder / _COMPLETE).unlink(missing_ok=True)
            shutil.rmtree(folder, ignore_errors=True)

    def _is_used(self, folder: Path) -> bool:
        try:
            served_at = (folder / _COMPLETE).stat().st_mtime
        except OSError:
            return False
        uploads = (self._uploads / user.name for user in (folder / _USERS).glob("*"))
        return time.time() < served_at + _SERVED_USE or any(map(os.path.exists, uploads))


def _make_empty(folder: Path) -> None:
    shutil.rmtree(folder, ignore_errors=True)  # what an interrupted attempt left
    folder.mkdir(parents=True, exist_ok=True)
