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


async def test_two_agents_run_each_quick_call_once_and_within_the_limit(postgres):
    url, running, at_once = postgres.new_database(), set(), set()

    async def script(run):
        running.add(run)
        at_once.add(len(running))
        await trio.sleep(0.001)
        running.remove(run)
        return 200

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
