"""Disk that is kept back for SQLite, which needs room even to delete. This blocks.

The room is held by a file until the disk is full. From then on new calls may use only the
database's free pages, and other writes only a part of that room, until the disk has room again.
"""

import os
import shutil
import sqlite3
from contextlib import suppress
from pathlib import Path

from agent.errors import StorageUnavailable
from agent.settings import MIB

_SIZE = 6 * MIB  # more than the log holds between checkpoints
_FOR_DELETING = 3 * MIB
_ANY_NUMBER = 2**31 - 1


class Reserve:
    def __init__(self, database: Path) -> None:
        self._file = database.with_name("reserve")
        self._log = database.with_name(database.name + "-wal")
        self._held = self._file.exists()
        if self._free() < MIB:  # opening the database needs some too
            self.release()

    def release(self) -> None:
        self._held = False
        with suppress(OSError):
            self._file.unlink()

    def before_commit(self, connection: sqlite3.Connection) -> None:
        if self._held:
            return
        connection.execute("PRAGMA wal_checkpoint")  # so that the log starts over, and needs no new room
        most = _ANY_NUMBER
        if not self._take():
            # A new page takes room twice: in the log, and then in the database.
            growth = max(0, self._free() + self._log_size() - _FOR_DELETING) // 2
            most = min(most, _pragma(connection, "page_count") + growth // _pragma(connection, "page_size"))
        connection.execute(f"PRAGMA max_page_count = {most}")

    def require_space(self, connection: sqlite3.Connection, size: int) -> None:
        if self._held:
            return
        reusable = _pragma(connection, "freelist_count") * _pragma(connection, "page_size")
        if size > reusable + max(0, self._free() - _SIZE):
            raise StorageUnavailable("the database cannot be used: its disk is full")

    def _take(self) -> bool:
        if self._free() >= 2 * _SIZE:
            try:
                with self._file.open("wb") as file:
                    if hasattr(os, "posix_fallocate"):
                        os.posix_fallocate(file.fileno(), 0, _SIZE)
                    else:
                        file.write(os.urandom(_SIZE))  # zeros could be compressed away
                self._held = True
            except OSError:
                self.release()
        return self._held

    def _free(self) -> int:
        with suppress(OSError):
            return shutil.disk_usage(self._file.parent).free
        return 0

    def _log_size(self) -> int:
        with suppress(OSError):
            return self._log.stat().st_size
        return 0


def _pragma(connection: sqlite3.Connection, name: str) -> int:
    return int(connection.execute(f"PRAGMA {name}").fetchone()[0])
