"""Marks on what was seen to fall out of use, kept as files so that they outlast a restart. This blocks.

That no function names a thing is no reason to remove it: the database may be missing, or an old copy.
"""

import math
import time
from contextlib import suppress
from pathlib import Path

from agent.storage.untrusted_folders import sync


class RemovalMarks:
    def __init__(self, folder: Path) -> None:
        self._folder = folder
        self._times: dict[str, float] = {}  # from which each may be removed

    def __contains__(self, name: str) -> bool:
        return name in self._times

    def load(self) -> None:
        """Those of earlier runs are due at once."""
        self._times = dict.fromkeys((mark.name for mark in self._folder.glob("*")), -math.inf) | self._times

    def add(self, name: str, delay: float) -> None:
        self._times[name] = time.monotonic() + delay
        with suppress(OSError):  # then it is merely kept, if we stop first
            self._folder.mkdir(exist_ok=True)
            (self._folder / name).touch()

    def discard(self, name: str) -> None:
        if self._times.pop(name, None) is not None:
            with suppress(OSError):
                (self._folder / name).unlink()
                sync(self._folder)

    def is_due(self, name: str) -> bool:
        return self._times.get(name, math.inf) <= time.monotonic()

    def due(self) -> list[str]:
        return list(filter(self.is_due, list(self._times)))
