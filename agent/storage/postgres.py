"""The database that several agents share. Each transaction has a thread and a connection to itself."""

import math
import socket
from collections.abc import AsyncIterator, Callable, Iterator, Sequence
from contextlib import asynccontextmanager, closing, contextmanager, suppress
from dataclasses import dataclass
from functools import lru_cache
from typing import NoReturn

import psycopg
import trio
from psycopg import conninfo, errors

from agent.errors import StorageUnavailable, UserError
from agent.storage import migrations
from agent.storage.database import Row, Snapshot, T, Transaction

_CHANNEL = "slimfn"

_CONNECTIONS = 4
_TRIES = 5
_PATIENCE = 15
_REST = 0.5  # after a failure to connect, during which callers are refused at once
_DEFAULTS = {
    "application_name": "slimfn",
    "connect_timeout": "3",
    "keepalives_idle": "5",
    "keepalives_interval": "2",
    "keepalives_count": "3",
    "target_session_attrs": "read-write",  # or after a failover we could stay with a standby
}
# Another agent's transaction got in the way, and ours will see its outcome when it is run again.
_CONFLICTS = (errors.DeadlockDetected, errors.SerializationFailure, errors.UniqueViolation)
# Whatever the server's default, what is read after a lock must show what its last holder did.
_BEGIN = "BEGIN ISOLATION LEVEL READ COMMITTED"


class _Connection:
    """This blocks."""

    def __init__(self, address: str) -> None:
        self.raw = psycopg.connect(address, autocommit=True, client_encoding="utf8")
        # An agent that freezes must lose its locks well before the leases of those who wait for them run out.
        self.raw.execute("SET idle_in_transaction_session_timeout = '3s'")
        # A queue grows faster than its statistics, so a plan made for a short one must suit a long one.
        self.raw.execute(
            "SET enable_seqscan = off; SET enable_bitmapscan = off; SET jit = off", prepare=False
        )

    def execute(self, sql: str, parameters: Sequence[object] = (), /) -> list[Row]:
        # Text cannot hold NUL here. Nothing that we store has one, so it can only be a key to look for.
        values = [value.replace("\0", "\ufffd") if isinstance(value, str) else value for value in parameters]
        # An ordinary cursor parses each long statement anew, in Python, which costs more than running it.
        cursor = psycopg.RawCursor(self.raw).execute(_numbered(sql), values or None)
        return cursor.fetchall() if cursor.rownumber is not None else []

    def require_space(self, size: int, /) -> None:
        """The server's disk is its own to manage."""

    def close(self) -> None:
        self.raw.close()

    def abort(self) -> None:
        """From another thread, make a wait for the server end."""
        with (
            suppress(OSError, psycopg.Error),
            socket.fromfd(self.raw.fileno(), 0, socket.SOCK_STREAM) as twin,
        ):
            twin.shutdown(socket.SHUT_RDWR)


class _Reader(_Connection):
    def __init__(self, address: str) -> None:
        super().__init__(address)
        [(has_tables,)] = self.execute("SELECT to_regclass('schema_versions') IS NOT NULL")
        self.version = _read_version(self) if has_tables else 0


@dataclass
class _Job:
    connection: _Connection | None = None
    committing: bool = False


class PostgresDatabase:
    def __init__(self, address: str) -> None:
        self._address = address
        self._idle: list[_Connection] = []
        self._slots = trio.Semaphore(_CONNECTIONS)
        self._own_threads = trio.CapacityLimiter(math.inf)  # the slots bound them
        self._problem = ""
        self._resting_until = -math.inf

    async def transact(
        self, work: Callable[[Transaction], T], *, durable: bool = True, patience: float = _PATIENCE
    ) -> T:
        """If the connection breaks during the commit, this fails, though the work may be done."""
        async with self._slots:
            if trio.current_time() < self._resting_until:
                raise StorageUnavailable(self._problem)
            job = _Job()
            try:
                with trio.move_on_after(patience, shield=True):
                    return await trio.to_thread.run_sync(
                        self._run, job, work, durable, abandon_on_cancel=True, limiter=self._own_threads
                    )
                if job.connection:
                    job.connection.abort()
                raise psycopg.OperationalError(f"it did not answer within {patience:g} s")
            except psycopg.Error as error:  # of any kind: a right or a table may be gone for a while
                self._problem = f"the database cannot be used: {_first_line(error)}"
                if job.connection is None or error.sqlstate is None:
                    self._resting_until = trio.current_time() + _REST
                raise StorageUnavailable(self._problem) from error

    def _run(self, job: _Job, work: Callable[[Transaction], T], durable: bool) -> T:
        for _ in range(_TRIES - 1):
            try:
                return self._try(job, work, durable)
            except _CONFLICTS:
                continue
            except psycopg.Error:
                # An idle connection may have been closed long ago, as by the server's restart.
                if job.committing or not (job.connection and job.connection.raw.closed):
                    raise
                trio.from_thread.check_cancelled()  # unless it was we who gave up
        return self._try(job, work, durable)

    def _try(self, job: _Job, work: Callable[[Transaction], T], durable: bool) -> T:
        job.connection = None
        try:
            connection = job.connection = self._idle.pop()
        except IndexError:
            connection = job.connection = _Connection(self._address)
        try:
            connection.raw.execute(
                _BEGIN if durable else f"{_BEGIN}; SET LOCAL synchronous_commit = off", prepare=False
            )
            result = work(connection)
            job.committing = True
            connection.raw.execute("COMMIT", prepare=False)
        except BaseException:
            with suppress(psycopg.Error):
                connection.raw.rollback()
            raise
        finally:
            if not connection.raw.closed:
                self._idle.append(connection)
        return result

    async def notify(self, text: str) -> None:
        await self.transact(lambda t: t.execute("SELECT pg_notify(?, ?)", [_CHANNEL, text]), durable=False)

    async def listen(self, on_notice: Callable[[str], None]) -> NoReturn:
        """Pass on each notification. Those sent while we are not connected are lost."""
        while True:
            with suppress(psycopg.Error):
                connection = await trio.to_thread.run_sync(self._listener, abandon_on_cancel=True)
                with closing(connection):
                    while True:
                        await trio.lowlevel.wait_readable(connection.raw.fileno())
                        connection.raw.pgconn.consume_input()
                        while notice := connection.raw.pgconn.notifies():
                            on_notice(notice.extra.decode())
            await trio.sleep(_REST)

    def _listener(self) -> _Connection:
        connection = _Connection(self._address)
        connection.execute(f"LISTEN {_CHANNEL}")
        return connection

    def close(self) -> None:
        while self._idle:
            self._idle.pop().close()


@asynccontextmanager
async def open_postgres(url: str) -> AsyncIterator[PostgresDatabase]:
    with closing(PostgresDatabase(_address_of(url))) as database:
        try:
            await database.transact(_migrate, patience=600)
        except StorageUnavailable as error:
            raise UserError(
                f"{_first_line(error)}. Check --db, and that its user may create tables."
            ) from error
        yield database


@contextmanager
def reading(url: str) -> Iterator[Snapshot]:
    """Open a database of a version that we know, without changing it. This blocks."""
    try:
        with closing(_Reader(_address_of(url))) as reader:
            migrations.statements_after(reader.version, "the database")
            yield reader
    except psycopg.Error as error:
        raise UserError(f"the database cannot be used: {_first_line(error)}. Check --db.") from error


@lru_cache(maxsize=256)
def _numbered(sql: str) -> str:
    """With $1, $2 and so on for its question marks."""
    first, *rest = sql.split("?")
    return first + "".join(f"${number}{part}" for number, part in enumerate(rest, 1))


def _address_of(url: str) -> str:
    try:
        return conninfo.make_conninfo("", **_DEFAULTS | conninfo.conninfo_to_dict(url))
    except psycopg.Error:  # its text may quote the password
        raise UserError("--db is not a URL like postgresql://user:password@host:5432/name") from None


def _read_version(transaction: Transaction) -> int:
    return int(transaction.execute("SELECT COALESCE(MAX(version), 0) FROM schema_versions")[0][0])


def _migrate(transaction: Transaction) -> None:
    transaction.execute("SELECT pg_advisory_xact_lock(hashtext('slimfn schema'))")
    transaction.execute("CREATE TABLE IF NOT EXISTS schema_versions (version INTEGER PRIMARY KEY)")
    if statements := migrations.statements_after(_read_version(transaction), "the database"):
        for statement in statements:
            transaction.execute(statement.replace(" BLOB ", " BYTEA "))
        transaction.execute("INSERT INTO schema_versions VALUES (?)", [len(migrations.STEPS)])


def _first_line(error: Exception) -> str:
    return " ".join(str(error).partition("\n")[0].split())
