"""The SQLite database: transactions, shared commits and migrations."""

import pytest
import trio

from agent.errors import StorageUnavailable, UserError
from agent.storage import migrations
from agent.storage.sqlite import open_sqlite, reading


def check_schema(path):
    with reading(path) as reader:
        return reader.version


def insert(name, size=0):
    return lambda transaction: transaction.execute("INSERT INTO apps VALUES (?, ?)", [name, "x" * size])


def names(transaction):
    return [name for (name,) in transaction.execute("SELECT id FROM apps ORDER BY id")]


async def test_a_job_that_fails_is_undone_and_those_that_share_its_commit_are_not(tmp_path):
    def half_done(transaction):
        insert("b")(transaction)
        raise KeyError

    async def failing():
        with pytest.raises(KeyError):
            await database.transact(half_done)

    async with open_sqlite(tmp_path / "db") as database, trio.open_nursery() as nursery:
        nursery.start_soon(database.transact, insert("a"))
        nursery.start_soon(failing)
        nursery.start_soon(database.transact, insert("c"))
    async with open_sqlite(tmp_path / "db") as database:
        assert await database.transact(names) == ["a", "c"]


async def test_a_full_disk_is_named_and_the_database_recovers(tmp_path):
    async with open_sqlite(tmp_path / "db") as database:
        with pytest.raises(StorageUnavailable, match="full"):
            await database.transact(
                lambda t: (t.execute("PRAGMA max_page_count = 50"), insert("large", 1_000_000)(t))
            )
        await database.transact(insert("small"))
        assert await database.transact(names) == ["small"]


async def test_a_migration_keeps_the_data_and_is_all_or_nothing(tmp_path, monkeypatch):
    path, steps = tmp_path / "db", migrations.STEPS
    async with open_sqlite(path) as database:
        await database.transact(insert("a"))

    monkeypatch.setattr(migrations, "STEPS", (*steps, ("DELETE FROM apps", "NOT SQL")))
    with pytest.raises(UserError, match="cannot open"):
        await open_sqlite(path).__aenter__()
    assert check_schema(path) == len(steps)

    monkeypatch.setattr(migrations, "STEPS", (*steps, ("ALTER TABLE apps ADD COLUMN note TEXT",)))
    async with open_sqlite(path) as database:
        assert await database.transact(lambda t: t.execute("SELECT id, note FROM apps")) == [("a", None)]
    assert check_schema(path) == len(steps) + 1
