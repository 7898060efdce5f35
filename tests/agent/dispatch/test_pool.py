"""Matching calls with replicas: order, bounds, and cancellation in each phase."""

import math

import pytest
import trio
from hypothesis import given, settings
from hypothesis import strategies as st
from trio.testing import MockClock, wait_all_tasks_blocked

from agent.dispatch.call import CallError, Failed, Unavailable
from agent.dispatch.pool import Pool, PoolStatistics
from agent.http.messages import ClientGone
from tests.agent.fakes import FakeCaller, FakeReplica


@pytest.fixture
def pool():
    return Pool(max_waiting=3)


async def acquire(pool, patience=math.inf):
    return await pool.acquire(patience, lambda: False)


async def add_replica(nursery, pool, name="a", capacity=1):
    replica = FakeReplica(name, capacity)
    nursery.start_soon(pool.serve, replica)
    await wait_all_tasks_blocked()
    return replica


class Waiting:
    """A call that waits in the background."""

    @classmethod
    async def join(cls, nursery, pool):
        self = cls()
        self.scope, self.outcome = trio.CancelScope(), None
        nursery.start_soon(self._wait, pool)
        await wait_all_tasks_blocked()
        return self

    async def _wait(self, pool):
        with self.scope:
            try:
                self.outcome = await acquire(pool)
            except CallError as error:
                self.outcome = error


async def test_calls_are_served_in_order_of_arrival(autojump_clock, pool, nursery):
    await add_replica(nursery, pool)
    began = []

    async def run(name):
        lease = await acquire(pool)
        began.append((name, trio.current_time()))
        await trio.sleep(10)
        pool.release(lease)

    async with trio.open_nursery() as calls:
        for name in "wxyz":
            calls.start_soon(run, name)
            await trio.sleep(1)
    assert began == [("w", 0), ("x", 10), ("y", 20), ("z", 30)]


async def test_a_newcomer_cannot_take_a_replica_that_was_just_freed(autojump_clock, pool, nursery):
    await add_replica(nursery, pool)
    lease = await acquire(pool)
    first = await Waiting.join(nursery, pool)
    pool.release(lease)
    with pytest.raises(Unavailable, match="no replica became free within 5 s"):
        await acquire(pool, patience=5)
    assert (first.outcome.member, trio.current_time()) == (lease.member, 5)
    assert repr(pool) == "<Pool: 1 ready, 1 busy, 0 waiting>"


async def test_a_call_waits_for_any_replica_and_not_behind_one(autojump_clock, pool, nursery):
    await add_replica(nursery, pool, "busy")
    await acquire(pool)
    call = await Waiting.join(nursery, pool)
    await add_replica(nursery, pool, "new")
    assert call.outcome.member.replica.name == "new"


async def test_a_full_line_refuses_at_once_and_by_name(autojump_clock, pool, nursery):
    for _ in range(3):
        await Waiting.join(nursery, pool)
    with pytest.raises(Unavailable, match=r"3 calls are waiting already \(--max-waiting\)") as refusal:
        await acquire(pool)
    assert (refusal.value.status, refusal.value.headers) == (503, [(b"Retry-After", b"1")])
    assert (trio.current_time(), pool.statistics().waiting) == (0, 3)


async def test_the_last_used_replica_is_used_again_so_that_spare_ones_stay_idle(
    autojump_clock, pool, nursery
):
    for name in "abc":
        await add_replica(nursery, pool, name)
    for _ in range(5):
        lease = await acquire(pool)
        await trio.sleep(1)
        pool.release(lease)
    assert [(m.replica.name, m.served) for m in pool.idle_members()] == [("a", 0), ("b", 0), ("c", 5)]


async def test_replicas_of_larger_capacity_take_turns_until_full(autojump_clock, pool, nursery):
    await add_replica(nursery, pool, "a", capacity=2)
    await add_replica(nursery, pool, "b", capacity=3)
    leases = [await acquire(pool) for _ in range(5)]
    assert [lease.member.replica.name for lease in leases] == list("babab")
    sixth = await Waiting.join(nursery, pool)
    assert sixth.outcome is None
    pool.release(leases[1])
    await wait_all_tasks_blocked()
    assert sixth.outcome.member.replica.name == "a"


async def test_cancelled_while_waiting(autojump_clock, pool, nursery):
    first, second = [await Waiting.join(nursery, pool) for _ in range(2)]
    first.scope.cancel()
    await wait_all_tasks_blocked()
    assert pool.statistics().waiting == 1
    await add_replica(nursery, pool)
    assert (first.outcome, second.outcome.member.active) == (None, 1)


async def test_cancelled_in_the_instant_of_being_matched(autojump_clock, pool, nursery):
    await add_replica(nursery, pool)
    lease = await acquire(pool)
    first, second = [await Waiting.join(nursery, pool) for _ in range(2)]
    first.scope.cancel()
    pool.release(lease)  # to the first, which has not run since
    await wait_all_tasks_blocked()
    assert (first.outcome, second.outcome.member) == (None, lease.member)
    assert (lease.member.active, lease.member.served) == (1, 1)


async def test_cancelled_lender_takes_its_replica_away(autojump_clock, pool):
    async with trio.open_nursery() as owner:
        await add_replica(owner, pool, capacity=2)
        lease = await acquire(pool)
        owner.cancel_scope.cancel()
    pool.release(lease)
    with pytest.raises(Unavailable):
        await acquire(pool, patience=1)
    assert repr(pool) == "<Pool: 0 ready, 0 busy, 0 waiting>"


async def test_a_call_whose_caller_left_is_dropped(autojump_clock, pool):
    with pytest.raises(ClientGone):
        await pool.acquire(60, FakeCaller(leaves_at=2).gone)
    assert (trio.current_time(), pool.statistics().waiting) == (2, 0)


async def test_a_replica_is_not_spent_on_a_caller_that_left_unnoticed(autojump_clock, pool, nursery):
    async def add_soon():
        await trio.sleep(0.1)
        await pool.serve(FakeReplica())

    nursery.start_soon(add_soon)
    with pytest.raises(ClientGone):
        await pool.acquire(60, FakeCaller(leaves_at=0.05).gone)
    assert repr(pool) == "<Pool: 1 ready, 0 busy, 0 waiting>"


@pytest.mark.parametrize("way", ["retired", "lost"])
async def test_a_leaving_replica_finishes_its_calls_and_gets_no_more(autojump_clock, pool, nursery, way):
    async with trio.open_nursery() as owner:
        replica = await add_replica(owner, pool, capacity=3)
        leases = [await acquire(pool), await acquire(pool)]
        if way == "retired":
            pool.retire(leases[0].member)
        else:
            replica.lost.set()
        await wait_all_tasks_blocked()
        late = await Waiting.join(nursery, pool)
        for lease in leases:
            await trio.sleep(1)
            assert len(owner.child_tasks) == 1
            pool.release(lease)
    assert (late.outcome, trio.current_time()) == (None, 2)


async def test_each_failed_call_gets_an_error_of_its_own(autojump_clock, pool, nursery):
    calls = [await Waiting.join(nursery, pool) for _ in range(2)]
    pool.fail_waiting(Failed("it crashed"))
    await wait_all_tasks_blocked()
    calls[0].outcome.headers.append((b"Fn-Call-Id", b"first"))
    error = calls[1].outcome
    assert (error.status, str(error), error.headers) == (502, "it crashed", [])


async def test_statistics_and_one_notice_for_each_backlog(autojump_clock, pool, nursery):
    notices = []
    pool.on_backlog = lambda: notices.append(trio.current_time())
    await add_replica(nursery, pool)
    lease = await acquire(pool)
    for _ in range(2):
        await trio.sleep(1)
        await Waiting.join(nursery, pool)
    await trio.sleep(1)
    pool.release(lease)
    assert notices == [1]
    assert pool.statistics() == PoolStatistics(
        ready=1,
        waiting=1,
        backlog_since=1,
        last_progress=3,
        finished=1,
        busy_seconds=3,
        last_run_seconds=3,
    )


MOMENT = st.integers(0, 6)  # few, so that things often happen at once


@settings(max_examples=60, derandomize=True, deadline=None, database=None)
@given(
    replicas=st.lists(st.tuples(MOMENT, st.integers(1, 3), MOMENT), max_size=3),
    calls=st.lists(st.tuples(MOMENT, MOMENT, st.none() | MOMENT), min_size=1, max_size=12),
)
def test_any_history_keeps_order_and_capacity_and_leaks_nothing(replicas, calls):
    pool = Pool(max_waiting=len(calls))
    arrived, began, running = [], {}, []

    async def replica_life(joins, capacity, lasts):
        await trio.sleep(joins)
        async with trio.open_nursery() as nursery:
            replica = FakeReplica(capacity=capacity)
            nursery.start_soon(pool.serve, replica)
            await trio.sleep(lasts)
            replica.lost.set()
        assert replica not in running

    async def call(number, arrives, takes, cancelled_after):
        await trio.sleep(arrives)
        with trio.move_on_after(math.inf if cancelled_after is None else cancelled_after):
            arrived.append(number)
            lease = await acquire(pool)
            began[number] = lease.since
            running.append(replica := lease.member.replica)
            try:
                assert running.count(replica) <= replica.capacity
                await trio.sleep(takes)
            finally:
                running.remove(replica)
                pool.release(lease)

    async def main():
        async with trio.open_nursery() as nursery:
            await add_replica(nursery, pool, "steady")
            async with trio.open_nursery() as history:
                for life in replicas:
                    history.start_soon(replica_life, *life)
                for number, plan in enumerate(calls):
                    history.start_soon(call, number, *plan)
            assert repr(pool) == "<Pool: 1 ready, 0 busy, 0 waiting>"
            assert (await acquire(pool, patience=0)).member.replica.name == "steady"
            nursery.cancel_scope.cancel()

    trio.run(main, clock=MockClock(autojump_threshold=0))
    assert {number for number, plan in enumerate(calls) if plan[2] is None} <= began.keys()
    times = [began[number] for number in arrived if number in began]
    assert times == sorted(times)
