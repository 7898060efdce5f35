"""Quick calls are claimed before there is room for them. That must save transactions, and change no rule."""

from collections import Counter

import pytest
import trio

from agent.dispatch.call import Interrupted
from agent.http.messages import Response
from agent.queue.lifecycle import State
from tests.agent.queue.rig import Rig, ScriptedReplica, always

CALLS, PARALLEL, QUICK = 1000, 4, 0.001


async def backlog(rig, calls=CALLS, capacity=100, **slimfaas):
    """The function, and its calls in order. They begin now, in that order if only one can run at a time."""
    function = rig.offer(replicas=0, NumberParallelRequest=PARALLEL, **slimfaas)
    ids = [await rig.accept(b"%d" % number) for number in range(calls)]
    rig.add_replica("f", "f0", capacity)
    return function, ids


def stored(rig):
    return Counter(state for (state,) in rig.database.execute("SELECT state FROM calls"))


def quick_until(number, then):
    """Calls from this number on get what `then` gives."""

    async def script(run):
        return await (then if int(run.body) >= number else always(200, QUICK))(run)

    return script


async def test_a_backlog_runs_in_order_with_few_transactions(autojump_clock):
    async with Rig(always(200, QUICK)).running() as rig:
        _, ids = await backlog(rig, capacity=1)
        before = rig.database.transactions
        await trio.sleep(CALLS * QUICK * 1.01)
        assert [run.call.id for run in rig.runs] == ids
        assert stored(rig) == {"succeeded": CALLS}
        assert rig.database.transactions - before < CALLS / 5


async def test_the_parallel_limit_holds_and_is_what_the_counts_show(autojump_clock):
    async with Rig(always(200, QUICK)).running() as rig:
        function, ids = await backlog(rig)
        await trio.sleep(QUICK / 2)
        for _ in range(100):
            await trio.sleep(QUICK)
            assert len(await rig.open_runs()) == PARALLEL
            assert rig.queue.counts(function.spec.fn.id)[State.RUNNING] == PARALLEL
        assert stored(rig)["running"] > 50
        waiting = ids[len(rig.runs)]
        assert (await rig.state(waiting), await rig.call_back(waiting, 200)) == ("queued", False)


async def test_once_calls_turn_slow_outcomes_are_recorded_and_the_rest_go_back(autojump_clock):
    async with Rig(quick_until(400, always(200, 5))).running() as rig:
        _, ids = await backlog(rig, capacity=1)
        await trio.sleep(400 * QUICK + 0.06)
        assert stored(rig)["succeeded"] == 400
        await trio.sleep(2)
        assert stored(rig)["running"] == PARALLEL
        await trio.sleep(5 * CALLS)
        assert [(run.call.id, run.call.try_info.number) for run in rig.runs] == [(each, 1) for each in ids]


async def test_no_call_overtakes_those_that_the_platform_cut_short(autojump_clock):
    async def fail_at_first(run):
        return Interrupted(503, "lost") if trio.current_time() < 3 else 200

    async with Rig(quick_until(400, fail_at_first)).running() as rig:
        _, ids = await backlog(rig, capacity=1)
        await trio.sleep(20)
        assert [run.call.id for run in rig.runs if run.status == 200] == ids
        assert {run.call.try_info.number for run in rig.runs} == {1}


async def test_draining_gives_back_what_was_claimed_ahead(autojump_clock):
    async with Rig(always(200, QUICK)).running() as rig:
        await backlog(rig)
        await trio.sleep(100.5 * QUICK)
        begun = len(rig.runs)
        rig.queue.drain()
        await rig.queue.wait_drained()
        assert (len(rig.runs), stored(rig)) == (begun, {"succeeded": begun, "queued": CALLS - begun})


async def test_a_purged_call_does_not_run(autojump_clock):
    async with Rig(always(200, QUICK)).running() as rig:
        function, _ = await backlog(rig)
        await trio.sleep(100.5 * QUICK)
        begun = len(rig.runs)
        await rig.queue.purge([function.spec.fn.id], State.QUEUED)
        await trio.sleep(10)
        assert (len(rig.runs), stored(rig)) == (begun, {"succeeded": begun})


async def test_a_crash_loses_no_call_and_costs_no_try(autojump_clock):
    rig = Rig(always(200, QUICK))
    async with rig.running():
        _, ids = await backlog(rig)
        await trio.sleep(100.5 * QUICK)
    async with rig.running():
        rig.offer(capacity=10)
        await trio.sleep(10)
    assert {(run.call.id, run.call.try_info.number) for run in rig.runs} == {(each, 1) for each in ids}
    assert stored(rig) == {"succeeded": CALLS}


async def test_calls_stop_while_nothing_can_be_recorded_and_none_runs_twice(autojump_clock):
    async with Rig(always(200, QUICK)).running() as rig:
        _, ids = await backlog(rig, capacity=1)
        await trio.sleep(100.5 * QUICK)
        rig.database.full = True
        await trio.sleep(30)
        assert len(rig.runs) < CALLS
        rig.database.full = False
        await trio.sleep(5)
        assert ([run.call.id for run in rig.runs], stored(rig)) == (ids, {"succeeded": CALLS})


@pytest.mark.parametrize("status", [202, 500])
async def test_calls_that_defer_or_fail_do_not_hold_up_the_others(autojump_clock, status):
    async def script(run):
        await trio.sleep(QUICK)
        return status if run.body.endswith(b"00") else 200

    async with Rig(script).running() as rig:
        await backlog(rig, NumberParallelRequestPerPod=100)
        await trio.sleep(CALLS * QUICK / PARALLEL * 1.01)
        assert stored(rig) == {"succeeded": CALLS - 9, "deferred" if status == 202 else "retrying": 9}


async def test_large_results_do_not_pile_up_in_memory(autojump_clock, monkeypatch):
    unrecorded = []

    async def call(self, call, respond, deadline):
        unrecorded.append(len(unrecorded) - stored(rig)["succeeded"])
        await trio.sleep(QUICK)
        await respond(Response(200, [], bytes(1 << 20)))

    monkeypatch.setattr(ScriptedReplica, "call", call)
    async with Rig().running() as rig:
        await backlog(rig, calls=80)
        await trio.sleep(1)
        assert stored(rig) == {"succeeded": 80}
    assert max(unrecorded) <= 4 + PARALLEL
