"""Copying a data folder's SQLite database into an empty PostgreSQL one."""

import sqlite3
import tempfile
from collections import Counter
from contextlib import closing
from functools import partial
from pathlib import Path

import trio

from agent.errors import StorageUnavailable, UserError
from agent.storage import shared_uploads
from agent.storage.data_folder import TOKEN_FILE, WORKER_TOKEN_FILE, DataFolder
from agent.storage.database import Transaction
from agent.storage.postgres_primitives import NAMES, agree_on, lock, open_shared, write_value
from agent.storage.sqlite import open_sqlite
from agent.storage.uploads import IMAGE_PREFIX

# And how many of their rows go in one statement.
_TABLES = {
    "apps": 100,
    "fns": 100,
    "triggers": 100,
    "revisions": 100,
    "secrets": 100,
    "calls": 500,
    "requests": 100,
    "results": 10,
    "pieces": 10,
    "occurrences": 100,
    "tokens": 100,
    "damaged_calls": 100,
    "damaged_records": 100,
}
_PATIENCE = 24 * 60 * 60


async def transfer(data: DataFolder, url: str) -> Counter[str]:
    """All or nothing. Returns the number of rows for each table."""
    if not await trio.Path(data.database).exists():
        raise UserError(f"{data.path} holds no database. Give the agent's --data-dir.")
    async with open_sqlite(data.database), open_shared(url) as target:  # which brings both schemas up to date
        with tempfile.TemporaryDirectory(dir=data.path) as scratch:
            packed = await trio.to_thread.run_sync(_pack_uploads, data, Path(scratch))
            try:
                return await target.transact(partial(_copy, data, packed), patience=_PATIENCE)
            except StorageUnavailable as error:
                raise UserError(f"nothing was copied: {error}") from error


def _pack_uploads(data: DataFolder, scratch: Path) -> list[Path]:
    for folder in data.uploads.glob("?" * 32):
        with (scratch / folder.name).open("wb") as file:
            shared_uploads.pack(folder, file)
    return list(scratch.iterdir())


def _copy(data: DataFolder, packed: list[Path], target: Transaction) -> Counter[str]:
    target.execute("SET LOCAL idle_in_transaction_session_timeout = '10min'")  # the folder's disk may be slow
    lock(target, NAMES)
    if any(target.execute(f"SELECT 1 FROM {table} LIMIT 1") for table in _TABLES):
        raise UserError("that database holds functions or calls already. Give an empty one.")
    copied: Counter[str] = Counter()
    with closing(sqlite3.connect(data.database)) as source:
        for table, at_a_time in _TABLES.items():
            for rows in iter(partial(source.execute(f"SELECT * FROM {table}").fetchmany, at_a_time), []):
                placeholders = ",".join([f"({','.join('?' * len(rows[0]))})"] * len(rows))
                target.execute(
                    f"INSERT INTO {table} VALUES {placeholders}", [value for row in rows for value in row]
                )
                copied[table] += len(rows)
    target.execute("DELETE FROM tallies")
    target.execute(
        "INSERT INTO tallies SELECT function_id, state, 0, COUNT(*), SUM(size) FROM calls"
        " GROUP BY function_id, state"
    )
    for path in packed:
        with path.open("rb") as file:
            shared_uploads.store(IMAGE_PREFIX + path.name, file, target)
    agree_on(TOKEN_FILE, data.token(), target)
    agree_on(WORKER_TOKEN_FILE, data.worker_token(), target)
    write_value(target, "catalog", "transferred")  # so that any agent which is running looks again
    return copied
