"""A PostgreSQL server that is set up differently, or is in trouble in other ways than being away."""

import hashlib
import threading
from functools import partial

import pytest
import trio

from agent.errors import StorageUnavailable
from agent.storage.postgres import open_postgres
from agent.storage.postgres_primitives import LEASE, lock, write_value
from integration.harness import RawConnection, wait_until, write_function


@pytest.fixture
def db(postgres):
    return postgres.new_database()


@pytest.fixture
def agent(serve, db, tmp_path):
    return serve("--db", db, "--peer-port", 0, write_function(tmp_path / "f"))


def alter(postgres, db, change):
    """For the sessions that begin from now on."""
    server, _, name = db.rpartition("/")
    postgres.query(f"{server}/postgres", f"ALTER DATABASE {name} {change}")


def wait_for_status(agent, status):
    wait_until(lambda: agent.http.post("/async-function/f").status_code == status, f"a {status}")


async def test_a_lock_shows_what_its_last_holder_did_whatever_the_default_isolation(postgres, db):
    def count(transaction):
        lock(transaction, "counter")
        transaction.execute("INSERT INTO counter SELECT COUNT(*) FROM counter")
        transaction.execute("SELECT pg_sleep(0.1)")

    postgres.query(db, "CREATE TABLE counter (number BIGINT)")
    alter(postgres, db, "SET default_transaction_isolation = 'repeatable read'")
    async with open_postgres(db) as database, trio.open_nursery() as nursery:
        for _ in range(4):
            nursery.start_soon(database.transact, count)
    assert sorted(postgres.query(db, "SELECT number FROM counter")) == [(0,), (1,), (2,), (3,)]


async def test_a_frozen_agent_loses_its_lock_before_the_others_leases_run_out(db):
    locked, thawed = threading.Event(), threading.Event()

    def freeze(transaction):
        lock(transaction, "f")
        locked.set()
        thawed.wait()

    async def frozen_agent():
        with pytest.raises(StorageUnavailable):
            await database.transact(freeze)

    async with open_postgres(db) as database, trio.open_nursery() as nursery:
        nursery.start_soon(frozen_agent)
        await trio.to_thread.run_sync(locked.wait)
        try:  # a lease is renewed after a quarter of its time
            await database.transact(partial(lock, name="f"), patience=LEASE * 3 / 4)
        finally:
            thawed.set()


async def test_no_connection_is_kept_to_a_server_that_only_reads(postgres, db):
    """After a failover, the name can lead to a standby for a while."""
    write = partial(write_value, name="a", value="b")
    async with open_postgres(db) as database:
        alter(postgres, db, "SET default_transaction_read_only = on")
        ours = "FROM pg_stat_activity WHERE application_name = 'slimfn'"
        postgres.query(db, f"SELECT pg_terminate_backend(pid) {ours}")
        wait_until(lambda: not postgres.query(db, f"SELECT 1 {ours}"), "the connection to end")
        with pytest.raises(StorageUnavailable, match="read-only"):
            await database.transact(write)
        alter(postgres, db, "RESET default_transaction_read_only")
        await trio.sleep(1)  # it rests for less than this after a failure
        await database.transact(write)


def test_tables_that_are_missing_for_a_while_do_not_end_the_agent(postgres, db, agent):
    """As during a restore."""
    postgres.query(db, "ALTER SCHEMA public RENAME TO away")
    agent.wait_for_line("the database cannot be used", "does not exist")
    assert (agent.call("f").status_code, agent.http.post("/async-function/f").status_code) == (200, 503)
    postgres.query(db, "ALTER SCHEMA away RENAME TO public")
    wait_for_status(agent, 202)


def test_a_body_that_was_arriving_during_a_crash_is_whole_if_it_is_accepted(postgres, db, agent):
    postgres.query(db, "ALTER SYSTEM SET wal_writer_delay = '10s'")  # so that a lazy commit stays unwritten
    postgres.query(db, "SELECT pg_reload_conf()")
    first, second = bytes(256 << 10), b"the rest"
    with RawConnection(agent.port) as connection:
        length = f"Content-Length: {len(first + second)}"
        connection.send("POST /async-function/f?act=digest HTTP/1.1", "Host: x", length, body=first)
        wait_until(lambda: postgres.query(db, "SELECT 1 FROM pieces"), "the first piece")
        postgres.stop()
        postgres.start()
        wait_for_status(agent, 202)
        connection.socket.sendall(second)
        call_id = connection.read_head().headers["SlimFaas-Element-Id"]
    assert agent.result("f", call_id).text == hashlib.sha256(first + second).hexdigest()
