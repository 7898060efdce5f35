"""One suite for both databases: transactions, the catalog's tables, and the queue on top of them."""

from contextlib import asynccontextmanager
from types import SimpleNamespace

import pytest
import trio

from agent.catalog import tables
from agent.catalog.contents import Change
from agent.errors import UserError
from agent.functions.model import App, Fn
from agent.http.messages import HttpError
from agent.queue.lifecycle import State
from agent.queue.postgres_store import PostgresQueueStore
from agent.queue.store import QueueStore
from agent.storage import migrations
from agent.storage.postgres import open_postgres
from agent.storage.sqlite import open_sqlite
from tests.agent.queue.rig import Rig, always

NO_DELAY = {"DefaultAsync": {"TimeoutRetries": [0]}}
HASTY = {"DefaultAsync": {"TimeoutRetries": [0], "HttpTimeout": 0.2}}


@pytest.fixture(params=["sqlite", "postgres"])
def kind(request):
    return request.param


@pytest.fixture
def open_database(kind, tmp_path, postgres):
    url = postgres.new_database()
    return lambda: open_sqlite(tmp_path / "db") if kind == "sqlite" else open_postgres(url)


@pytest.fixture
def queue(kind, open_database):
    def new_store(database, clock):
        if kind == "sqlite":
            return QueueStore(database, clock)
        return PostgresQueueStore(
            database, SimpleNamespace(clock=clock, steady=True), lambda *_: None, lambda _: 100
        )

    @asynccontextmanager
    async def running(script=None, **limits):
        async with open_database() as database:
            rig = Rig(script, **limits)
            rig.database, rig.new_store = database, new_store
            async with rig.running():
                yield rig

    return running


async def until(condition):
    with trio.fail_after(45):
        while not await condition():  # noqa: ASYNC110
            await trio.sleep(0.01)


async def reaches(rig, call_id, state):
    async def arrived():
        return await rig.state(call_id) == state

    await until(arrived)


def sql(text, *parameters):
    return lambda transaction: transaction.execute(text, parameters)


async def test_a_transaction_is_all_or_nothing_and_lasts(open_database):
    def half_done(transaction):
        transaction.execute("INSERT INTO apps VALUES ('undone', '')")
        raise KeyError

    async with open_database() as database:
        with pytest.raises(KeyError):
            await database.transact(half_done)
        await database.transact(sql("INSERT INTO pieces VALUES (?, ?, ?)", "é'%s?", 1, bytes(range(256))))
    async with open_database() as database:
        assert await database.transact(sql("SELECT * FROM apps FOR UPDATE SKIP LOCKED")) == []
        assert await database.transact(sql("SELECT * FROM pieces")) == [("é'%s?", 1, bytes(range(256)))]
        assert await database.transact(sql("SELECT * FROM pieces WHERE id = ?", "\0")) == []


async def test_a_migration_keeps_the_data_and_an_older_release_refuses_it(open_database, monkeypatch):
    async with open_database() as database:
        await database.transact(sql("INSERT INTO apps VALUES ('a', '')"))
    with monkeypatch.context() as newer:
        newer.setattr(migrations, "STEPS", (*migrations.STEPS, ("ALTER TABLE apps ADD COLUMN note TEXT",)))
        async with open_database() as database:
            assert await database.transact(sql("SELECT id, note FROM apps")) == [("a", None)]
    with pytest.raises(UserError, match="newer slimfn"):
        await open_database().__aenter__()


async def test_the_catalog_is_saved_replaced_and_removed(open_database):
    app = App(id="a", name="app", config={"K": "\u2028'"})
    old, new = (Fn(id="f", app_id="a", name="fn", image=image) for image in ("old", "new"))
    async with open_database() as database:
        for change, expected in [(Change((app, old)), [app, old]), (Change((new,), (app,)), [new])]:
            await database.transact(lambda transaction, change=change: tables.save(transaction, change))
            assert (await database.transact(tables.load)).records == expected


async def test_calls_run_in_order_with_their_bodies_and_leave_results(queue):
    bodies = [b"%d" % number * size for number, size in enumerate([1, 600_000, 0, 5] * 3)]
    async with queue(always(200)) as rig:
        function_id = rig.offer().spec.fn.id
        calls = [await rig.accept(body) for body in bodies]
        await reaches(rig, calls[-1], "succeeded")
        assert [run.body for run in rig.runs] == bodies
        assert (await rig.queue.result(calls[0])).body == b"result of 0"
        await rig.queue.refresh()
        assert rig.queue.counts(function_id) == {State.SUCCEEDED: 12}


async def test_retries_missed_callbacks_dead_letters_and_requeueing(queue):
    async def script(run):
        return int(run.body)

    async with queue(script) as rig:
        function_id = rig.offer(Configuration=NO_DELAY).spec.fn.id
        rig.offer("hasty", Configuration=HASTY)
        failing, silent = await rig.accept(b"500"), await rig.accept(b"202", "hasty")
        for call_id, statuses in [(failing, [500, 500]), (silent, [504])]:
            await reaches(rig, call_id, "dead")
            assert [each.status for each in (await rig.queue.find(call_id)).history] == statuses
        await rig.report(silent, 200, "hasty")
        assert await rig.queue.requeue([function_id]) == 1
        await reaches(rig, failing, "dead")
        assert await rig.queue.purge([function_id], State.DEAD) == 1
        assert (await rig.state(failing), await rig.state(silent)) == (None, "succeeded")


async def test_a_key_the_size_limit_and_expiry(queue):
    async with queue(max_queue=7000, result_ttl=0.1) as rig:
        rig.offer(replicas=0)
        call_id = await rig.accept(bytes(3000), key="k")
        assert await rig.accept(bytes(3000), key="k") == call_id
        with pytest.raises(HttpError, match="--max-queue"):
            await rig.accept(bytes(3000))
        rig.script = always(200)
        rig.add_replica("f", "late")
        await reaches(rig, call_id, None)
        assert await rig.accept(bytes(3000), key="k") != call_id


async def test_a_call_that_was_running_at_a_crash_runs_again(queue, monkeypatch):
    monkeypatch.setattr(PostgresQueueStore, "lease", 0.2)
    async with queue() as rig:
        rig.offer()
        call_id = await rig.accept()
        await until(rig.open_runs)
    monkeypatch.undo()
    async with queue(always(200)) as rig:
        function_id = rig.offer().spec.fn.id

        async def done():
            rig.queue.wake(function_id)
            return await rig.state(call_id) == "succeeded"

        await until(done)
