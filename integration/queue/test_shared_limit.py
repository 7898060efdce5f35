"""NumberParallelRequest holds across agents, though one of them claims quick calls ahead."""

from types import SimpleNamespace

import trio

from agent.queue.lifecycle import State
from agent.queue.postgres_store import PostgresQueueStore
from agent.storage.postgres import open_postgres
from tests.agent.queue.rig import Rig

CALLS, PARALLEL = 1500, 4


def new_store(database, clock):
    return PostgresQueueStore(
        database, SimpleNamespace(clock=clock, steady=True), lambda *_: None, lambda _: 100
    )


def counting_script():
    """It answers quickly, and notes how many calls were running as each began."""
    running, at_once = set(), set()

    async def script(run):
        running.add(run)
        at_once.add(len(running))
        await trio.sleep(0.001)
        running.remove(run)
        return 200

    return script, at_once


async def test_two_agents_run_each_quick_call_once_and_within_the_limit(postgres):
    url, (script, at_once) = postgres.new_database(), counting_script()
    first, second = Rig(script), Rig(script)
    first.new_store = second.new_store = new_store
    async with (
        open_postgres(url) as first.database,
        open_postgres(url) as second.database,
        first.running(),
        second.running(),
    ):
        function_id = first.offer(replicas=0, NumberParallelRequest=PARALLEL).spec.fn.id
        async with trio.open_nursery() as callers:
            for _ in range(CALLS):
                callers.start_soon(first.accept)
        first.add_replica("f", "f0", capacity=100)
        second.offer(capacity=100, NumberParallelRequest=PARALLEL)
        with trio.fail_after(45):
            while second.queue.counts(function_id)[State.SUCCEEDED] < CALLS:
                for rig in first, second:
                    rig.queue.wake(function_id)
                await second.queue.refresh()
    ids = [run.call.id for run in first.runs + second.runs]
    assert (len(ids), len(set(ids)), max(at_once)) == (CALLS, CALLS, PARALLEL)


async def test_another_agents_long_call_counts_against_the_limit_of_quick_ones(postgres):
    url, (script, at_once) = postgres.new_database(), counting_script()
    slow, quick = Rig(), Rig(script)
    slow.new_store = quick.new_store = new_store
    async with (
        open_postgres(url) as slow.database,
        open_postgres(url) as quick.database,
        slow.running(),
        quick.running(),
    ):
        slow.offer(NumberParallelRequest=PARALLEL)
        await slow.accept()
        with trio.fail_after(45):
            while not slow.runs:
                await slow.queue.refresh()
            slow.queue.drain()  # it keeps that call, and takes no other
            quick.offer(capacity=100, NumberParallelRequest=PARALLEL)
            async with trio.open_nursery() as callers:
                for _ in range(CALLS // 3):
                    callers.start_soon(quick.accept)
            while len(quick.runs) < CALLS // 3:
                await quick.queue.refresh()
    assert max(at_once) == PARALLEL - 1
