"""Locks, a clock and shared values in PostgreSQL, by which agents coordinate. These block."""

from collections.abc import Callable
from typing import TYPE_CHECKING

from agent.errors import UserError
from agent.storage.database import Snapshot, Transaction

if TYPE_CHECKING:
    from contextlib import AbstractAsyncContextManager, AbstractContextManager

    from agent.storage.postgres import PostgresDatabase

LEASE = 10  # seconds after which a silent agent's calls, roles and names go to others
NAMES = "names"  # the lock under which a function's name is given out, by a deploy or to a worker

Notify = Callable[[str, str], None]  # a topic and a key, for the other agents


def open_shared(url: str) -> "AbstractAsyncContextManager[PostgresDatabase]":
    _require_postgres(url)
    from agent.storage.postgres import open_postgres

    return open_postgres(url)


def reading_shared(url: str) -> "AbstractContextManager[Snapshot]":
    _require_postgres(url)
    from agent.storage.postgres import reading

    return reading(url)


def _require_postgres(url: str) -> None:
    if not url.startswith(("postgresql://", "postgres://")):
        raise UserError("--db takes a postgresql:// URL. Leave it out to use SQLite in the data folder.")
    try:
        import psycopg  # noqa: F401
    except ImportError as error:
        raise UserError("--db needs psycopg. Install slimfn with its extra `postgres`.") from error


def lock(transaction: Transaction, name: str) -> None:
    """Until the transaction ends."""
    transaction.execute("SELECT pg_advisory_xact_lock(hashtext(?))", [f"slimfn {name}"])


def now(transaction: Transaction) -> float:
    return float(transaction.execute("SELECT EXTRACT(EPOCH FROM clock_timestamp())")[0][0])


def read_value(transaction: Transaction, name: str) -> str:
    rows = transaction.execute("SELECT value FROM notes WHERE name = ?", [name])
    return str(rows[0][0]) if rows else ""


def write_value(transaction: Transaction, name: str, value: str) -> None:
    sql = "INSERT INTO notes VALUES (?, ?) ON CONFLICT (name) DO UPDATE SET value = excluded.value"
    transaction.execute(sql, [name, value])


def agree_on(name: str, proposal: str, transaction: Transaction) -> str:
    """The first value that any agent proposed."""
    transaction.execute("INSERT INTO notes VALUES (?, ?) ON CONFLICT DO NOTHING", [name, proposal])
    return read_value(transaction, name)
