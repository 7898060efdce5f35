"""When queued calls run, how often, and how many at once."""

import pytest
import trio

from agent.dispatch.call import TryInfo
from agent.queue.store import QueueStore
from tests.agent.queue.rig import Rig, always


def retries(*delays, **more):
    return {"Configuration": {"DefaultAsync": {"TimeoutRetries": list(delays), **more}}}


async def test_calls_run_oldest_first_and_at_once(autojump_clock):
    async with Rig(always(200, seconds=1)).running() as rig:
        rig.offer()
        for number in range(30):
            await rig.accept(b"%d" % number)
        await trio.sleep(40)
    assert [(run.body, run.at) for run in rig.runs] == [(b"%d" % n, n) for n in range(30)]


async def test_an_idle_queue_does_not_poll(autojump_clock):
    async with Rig(always(200)).running() as rig:
        rig.offer()
        await rig.accept()
        await trio.sleep(10)
        before = rig.database.transactions
        await trio.sleep(3600)
        assert rig.database.transactions == before


async def test_a_long_line_for_one_function_does_not_delay_another(autojump_clock):
    async with Rig(always(200, seconds=10)).running() as rig:
        rig.offer("a")
        rig.offer("b")
        for _ in range(300):
            await rig.accept(name="a")
        await rig.accept(name="b")
        await trio.sleep(1)
    assert [(run.function, run.at) for run in rig.runs] == [("a", 0), ("b", 0)]


async def test_a_long_call_within_its_timeout_runs_once(autojump_clock):
    async with Rig(always(200, seconds=300)).running() as rig:
        rig.offer(replicas=2, func_yaml={"timeout": 400})
        call = await rig.accept()
        await trio.sleep(1000)
        assert (await rig.state(call), len(rig.runs)) == ("succeeded", 1)


async def test_a_call_waits_for_a_replica_as_long_as_it_takes_without_using_a_try(autojump_clock):
    async with Rig(always(200)).running() as rig:
        rig.offer(replicas=0)
        call = await rig.accept()
        await trio.sleep(1000)
        assert await rig.state(call) == "queued"
        rig.add_replica("f", "late")
        assert await rig.state(call) == "succeeded"
    assert [run.call.try_info.number for run in rig.runs] == [1]


@pytest.mark.parametrize(("overall", "per_pod", "expected"), [(3, 10, 3), (10, 2, 4), (100, 100, 16)])
async def test_both_limits_on_parallel_calls_hold(autojump_clock, overall, per_pod, expected):
    async with Rig().running() as rig:
        rig.offer(replicas=2, capacity=8, NumberParallelRequest=overall, NumberParallelRequestPerPod=per_pod)
        for _ in range(40):
            await rig.accept()
        for _ in range(3):
            running = await rig.open_runs()
            assert len(running) == expected
            running[0].answer(200)


async def test_retries_keep_their_delays_and_only_the_last_is_flagged(autojump_clock):
    async with Rig(always(500)).running() as rig:
        rig.offer()
        call = await rig.accept()
        await trio.sleep(100)
        record = await rig.queue.find(call)
    assert [run.at for run in rig.runs] == pytest.approx([0, 2, 6, 14], abs=0.01)
    assert [run.call.try_info for run in rig.runs] == [TryInfo(n, n == 4) for n in (1, 2, 3, 4)]
    assert (record.state, record.problem) == ("dead", "the function answered 500")


@pytest.mark.parametrize(("status", "runs"), [(404, 1), (500, 1), (429, 2)])
async def test_only_listed_statuses_are_retried_and_the_rest_are_kept(autojump_clock, status, runs):
    async with Rig(always(status)).running() as rig:
        rig.offer(**retries(1, HttpStatusRetries=[429]))
        call = await rig.accept()
        await trio.sleep(100)
        assert (await rig.state(call), len(rig.runs)) == ("dead", runs)


async def test_a_timeout_makes_a_dead_letter_that_says_so(autojump_clock):
    async with Rig().running() as rig:
        rig.offer(**retries(1, HttpTimeout=7))
        call = await rig.accept()
        await trio.sleep(100)
        assert (await rig.queue.find(call)).problem == "the function timed out after 7 s"


async def test_a_function_that_defers_and_fails_each_time_gets_exactly_its_tries(autojump_clock):
    async with Rig(always(202)).running() as rig:
        rig.offer(**retries(1, 1))
        call = await rig.accept()
        for _ in range(5):
            await trio.sleep(5)
            await rig.report(call, 500)
            await rig.report(call, 500)  # said twice, it counts once
        assert (await rig.state(call), len(rig.runs)) == ("dead", 3)


async def test_a_deferred_call_holds_its_replicas_share_but_not_the_functions(autojump_clock):
    async with Rig(always(202)).running() as rig:
        rig.offer(NumberParallelRequest=1, NumberParallelRequestPerPod=2)
        calls = [await rig.accept() for _ in range(3)]
        assert [await rig.state(call) for call in calls] == ["deferred", "deferred", "queued"]
        await rig.report(calls[0], 200)
        assert [await rig.state(call) for call in calls] == ["succeeded", "deferred", "deferred"]


async def test_a_callback_may_overtake_the_202(autojump_clock):
    async with Rig().running() as rig:
        function = rig.offer()
        call = await rig.accept()
        [run] = await rig.open_runs()
        await rig.report(call, 200)
        run.answer(202)
        assert await rig.state(call) == "succeeded"
        assert not function.pool.members[0].busy


async def test_a_missing_callback_ends_the_try_but_a_late_success_still_counts(autojump_clock):
    async with Rig(always(202)).running() as rig:
        rig.offer()
        call = await rig.accept()
        await trio.sleep(119)
        assert await rig.state(call) == "deferred"
        await trio.sleep(2)
        assert (await rig.queue.find(call)).problem == "no callback came within 120 s"
        await rig.report(call, 200)
        assert await rig.state(call) == "succeeded"


async def test_a_restart_repeats_a_running_try_and_keeps_waits_and_deferrals(autojump_clock):
    rig = Rig()
    async with rig.running():
        rig.offer(capacity=3, **retries(50))
        calls = [await rig.accept(body) for body in (b"running", b"deferred", b"retrying")]
        _, deferred, failing = await rig.open_runs()
        deferred.answer(202)
        failing.answer(500)
        await trio.sleep(10)
    rig.script = always(200)
    async with rig.running():
        rig.offer(**retries(50))
        await trio.sleep(60)
        await rig.report(calls[1], 200)
        assert [await rig.state(call) for call in calls] == ["succeeded"] * 3
    again = [(run.body, run.call.try_info.number, round(run.at)) for run in rig.runs[3:]]
    assert again == [(b"running", 1, 10), (b"retrying", 2, 50)]


async def test_draining_ends_running_tries_and_starts_no_other(autojump_clock):
    async with Rig(always(200, seconds=5)).running() as rig:
        rig.offer()
        calls = [await rig.accept() for _ in range(3)]
        await trio.sleep(1)
        rig.queue.drain()
        await rig.queue.wait_drained()
        assert trio.current_time() == 5
        assert [(await rig.queue.find(call)).state for call in calls] == ["succeeded", "queued", "queued"]


async def test_draining_waits_for_the_try_of_a_function_that_has_just_gone(autojump_clock):
    async with Rig(always(200, seconds=5)).running() as rig:
        rig.offer()
        call = await rig.accept()
        await trio.sleep(1)
        rig.withdraw("f")  # as when its last worker drains
        rig.queue.drain()
        await rig.queue.wait_drained()
        assert await rig.state(call) == "succeeded"


async def test_an_outcome_is_recorded_once_the_disk_has_room_again(autojump_clock):
    async with Rig().running() as rig:
        rig.offer()
        call = await rig.accept()
        [run] = await rig.open_runs()
        rig.database.full = True
        run.answer(200)
        await trio.sleep(30)
        rig.database.full = False
        await trio.sleep(2)
        assert (await rig.state(call), len(rig.runs)) == ("succeeded", 1)


async def test_a_requeued_dead_letter_gets_all_its_tries_again(autojump_clock):
    async with Rig(always(500)).running() as rig:
        function = rig.offer(**retries(1))
        call = await rig.accept(b"x" * 100_000)
        await trio.sleep(10)
        assert await rig.queue.requeue([function.spec.fn.id]) == 1
        await trio.sleep(10)
        assert await rig.state(call) == "dead"
    assert [(run.call.try_info.number, len(run.body)) for run in rig.runs] == [(1, 100_000), (2, 100_000)] * 2


async def test_a_lease_is_renewed_whatever_else_wakes_the_delivery_loop(autojump_clock):
    rig = Rig()
    rig.new_store = type("Leasing", (QueueStore,), {"lease": 10})
    async with rig.running():
        rig.offer()
        call_id = await rig.accept()
        await trio.sleep(1)
        rig.withdraw("f")  # which leaves it no room, and so no other reason for a round
        await trio.sleep(25)
        assert (await rig.queue.find(call_id)).due > rig.store.clock()
