"""The database of a single agent: one SQLite file, used by one thread at a time.

Work that arrives during a commit shares the next one, so that many callers pay for one fsync.
"""

import os
import sqlite3
from collections import deque
from collections.abc import AsyncIterator, Callable, Iterator, Sequence
from contextlib import asynccontextmanager, closing, contextmanager
from dataclasses import dataclass, field
from functools import partial
from pathlib import Path
from typing import Any, Generic

import trio

from agent.errors import StorageUnavailable, UserError
from agent.storage import migrations
from agent.storage.database import Row, T, Transaction
from agent.storage.disk_reserve import Reserve
from agent.tasks import Alarm, plain_nursery

_JOBS_PER_COMMIT = 256
_PRAGMAS = (
    "secure_delete = FAST",  # so that a secret's old value does not stay in its page
    "journal_mode = WAL",
    "synchronous = FULL",
    "fullfsync = ON",  # for macOS, where a plain fsync leaves the data in the drive's cache
    "secure_delete = FAST",  # some builds would write every delivered body a second time, as zeros
)
_TEXT = partial(str, encoding="utf-8", errors="surrogateescape")  # or one damaged row would fail a query
_NO_ROOM = ("FULL", "IOERR_WRITE", "IOERR_SHMSIZE")
_ERRORS = ("FULL", "IOERR", "BUSY", "LOCKED", "READONLY", "CANTOPEN", "CORRUPT", "NOTADB", "NOMEM")


@dataclass(slots=True)
class _Job(Generic[T]):
    work: Callable[[Transaction], T]
    durable: bool
    done: trio.Event = field(default_factory=trio.Event)
    result: T = field(init=False)
    error: Exception | None = None


class SqliteDatabase:
    def __init__(self, connection: sqlite3.Connection, reserve: Reserve) -> None:
        self._connection = connection
        self._reserve = reserve
        self._jobs: deque[_Job[Any]] = deque()  # each has a task waiting, which bounds them
        self._alarm = Alarm()
        self._closed = False
        self._durable = True

    async def transact(self, work: Callable[[Transaction], T], *, durable: bool = True) -> T:
        await trio.lowlevel.checkpoint_if_cancelled()
        if self._closed:
            raise StorageUnavailable("the agent is stopping")
        self._jobs.append(job := _Job(work, durable))
        self._alarm.ring()
        with trio.CancelScope(shield=True):
            await job.done.wait()
        if job.error:
            raise job.error
        return job.result

    def execute(self, sql: str, parameters: Sequence[object] = (), /) -> list[Row]:
        return self._connection.execute(sql.partition(" FOR UPDATE")[0], parameters).fetchall()

    def require_space(self, size: int, /) -> None:
        self._reserve.require_space(self._connection, size)

    async def run(self) -> None:
        """Commit until closed. Nothing cancels this, as a job's owner could then wait for ever."""
        own_thread = trio.CapacityLimiter(1)  # so that a commit never queues behind other blocking work
        with trio.CancelScope(shield=True):
            while self._jobs or not self._closed:
                if not self._jobs:
                    await self._alarm.wait()
                    continue
                batch = [self._jobs.popleft() for _ in range(min(len(self._jobs), _JOBS_PER_COMMIT))]
                await trio.to_thread.run_sync(self._commit, batch, limiter=own_thread)
                for job in batch:
                    job.done.set()

    def close(self) -> None:
        self._closed = True
        self._alarm.ring()

    def _commit(self, batch: list[_Job[Any]]) -> None:
        try:
            with _translating_errors():
                try:
                    self._write(batch)
                except sqlite3.OperationalError as error:
                    if not _name_of(error).startswith(_NO_ROOM):
                        raise
                    self._reserve.release()
                    self._write(batch)
        except Exception as error:
            if len(batch) == 1:
                batch[0].error = error
                return
            for job in batch:  # one job's failure is not the others'
                self._commit([job])

    def _write(self, batch: list[_Job[Any]]) -> None:
        with self._connection:
            self._reserve.before_commit(self._connection)
            if (durable := any(job.durable for job in batch)) != self._durable:
                self._connection.execute(f"PRAGMA synchronous = {'FULL' if durable else 'NORMAL'}")
                self._durable = durable
            self._connection.execute("BEGIN")
            for job in batch:
                job.result = job.work(self)


@asynccontextmanager
async def open_sqlite(path: Path) -> AsyncIterator[SqliteDatabase]:
    reserve = await trio.to_thread.run_sync(Reserve, path)
    with closing(await trio.to_thread.run_sync(_connect, path)) as connection:
        database = SqliteDatabase(connection, reserve)
        async with plain_nursery() as nursery:
            nursery.start_soon(database.run)
            try:
                yield database
            finally:
                database.close()


class Reader:
    """A `Transaction` on a database that an agent may be using."""

    def __init__(self, connection: sqlite3.Connection) -> None:
        self._connection = connection
        self.version: int = self.execute("PRAGMA user_version")[0][0]

    def execute(self, sql: str, parameters: Sequence[object] = (), /) -> list[Row]:
        return self._connection.execute(sql, parameters).fetchall()

    def require_space(self, size: int, /) -> None:
        raise StorageUnavailable("the database is open for reading only")

    def copy_to(self, path: Path) -> None:
        """As it is at one moment, whatever is committed meanwhile."""
        with closing(sqlite3.connect(path)) as copy:
            self._connection.backup(copy)


@contextmanager
def reading(path: Path) -> Iterator[Reader]:
    """Open a database of a version that we know, without changing it. This blocks."""
    with _opening(path), closing(sqlite3.connect(f"{path.absolute().as_uri()}?mode=ro", uri=True)) as raw:
        raw.text_factory = _TEXT
        reader = Reader(raw)
        migrations.statements_after(reader.version, str(path))
        yield reader


def _connect(path: Path) -> sqlite3.Connection:
    with _opening(path):
        os.close(os.open(path, os.O_CREAT | os.O_RDWR, 0o600))  # it holds functions' config
        connection = sqlite3.connect(path, isolation_level=None, check_same_thread=False)
        connection.text_factory = _TEXT
        try:
            _migrate(connection, path)
        except BaseException:
            connection.close()
            raise
    return connection


def _migrate(connection: sqlite3.Connection, path: Path) -> None:
    version = connection.execute("PRAGMA user_version").fetchone()[0]
    statements = migrations.statements_after(version, str(path))
    for pragma in _PRAGMAS:
        connection.execute(f"PRAGMA {pragma}")
    if statements:
        with connection:
            for statement in ("BEGIN", *statements, f"PRAGMA user_version = {len(migrations.STEPS)}"):
                connection.execute(statement)


@contextmanager
def _opening(path: Path) -> Iterator[None]:
    try:
        yield
    except (sqlite3.Error, OSError) as error:
        advice = "Restore it from a backup, or use another --data-dir."
        raise UserError(f"cannot open the database {path}: {error}. {advice}") from error


@contextmanager
def _translating_errors() -> Iterator[None]:
    """Tell the machine's errors from mistakes in our own SQL."""
    try:
        yield
    except sqlite3.DatabaseError as error:
        if _name_of(error).startswith(_ERRORS):
            raise StorageUnavailable(f"the database cannot be used: {error}") from error
        raise


def _name_of(error: sqlite3.Error) -> str:
    return str(getattr(error, "sqlite_errorname", "")).removeprefix("SQLITE_")
