"""Faults that are not the function's: they cost no try, and lose no call."""

import pytest
import trio

from agent.dispatch.call import Failed, Interrupted, NotDelivered, TimedOut, Unavailable
from agent.queue.rows import find_damage
from tests.agent.queue.rig import EPOCH, Rig, always

YEAR = 365 * 86400
NO_RETRIES = {"Configuration": {"DefaultAsync": {"TimeoutRetries": []}}}


@pytest.mark.parametrize("error", [TimedOut("slow to load"), Unavailable("no memory"), Failed("no engine")])
async def test_calls_wait_in_order_until_a_replica_starts(autojump_clock, error):
    async with Rig(always(200)).running() as rig:
        pool, starts = rig.offer(replicas=0, **NO_RETRIES).pool, []
        pool.on_backlog = lambda: (starts.append(trio.current_time()), pool.fail_waiting(error))
        calls = [await rig.accept() for _ in range(5)]
        await trio.sleep(600)
        assert {await rig.state(call) for call in calls} == {"queued"}
        assert (await rig.queue.find(calls[0])).problem == str(error)
        assert 50 < len(starts) < 100  # it backs off, and keeps trying

        pool.on_backlog = lambda: None
        rig.add_replica("f", "late")
        await trio.sleep(10)
        assert [(run.call.id, run.call.try_info.number) for run in rig.runs] == [(call, 1) for call in calls]
        assert (await rig.queue.find(calls[0])).problem == ""


@pytest.mark.parametrize("error", [Interrupted(503, "its agent was lost"), NotDelivered("it is leaving")])
async def test_a_try_that_the_platform_cuts_short_is_free(autojump_clock, error):
    async def script(run):
        return error if trio.current_time() < 60 else 200

    async with Rig(script).running() as rig:
        rig.offer(**NO_RETRIES)
        call_id = await rig.accept()
        await trio.sleep(70)
        assert [each.status for each in (await rig.queue.find(call_id)).history] == [200]
        assert {run.call.try_info.number for run in rig.runs} == {1}


async def test_a_crash_in_the_handler_still_costs_a_try(autojump_clock):
    async with Rig(always(Failed("it crashed"))).running() as rig:
        rig.offer()
        call_id = await rig.accept()
        await trio.sleep(60)
        assert (await rig.state(call_id), len(rig.runs)) == ("dead", 4)


async def test_a_callback_counts_only_for_a_call_that_has_run_even_after_a_crash(autojump_clock):
    rig = Rig()
    async with rig.running():
        rig.offer()
        running, claimed = await rig.accept(), await rig.accept()
        await trio.sleep(1)
        assert not await rig.call_back(claimed, 200)
    async with rig.running():
        rig.offer(replicas=0)
        await trio.sleep(1)
        assert (await rig.call_back(running, 200), await rig.call_back(claimed, 200)) == (True, False)
        assert (await rig.state(running), await rig.state(claimed)) == ("succeeded", "queued")


@pytest.mark.parametrize(
    "damage",
    [
        "UPDATE calls SET document = '{' WHERE id = ?",
        "UPDATE calls SET document = replace(document, 'queued', 'dead') WHERE id = ?",
        "UPDATE calls SET state = 'lost' WHERE id = ?",
        "UPDATE calls SET due = 'soon' WHERE id = ?",
        "UPDATE requests SET data = x'c1' WHERE id = ?",
        "DELETE FROM requests WHERE id = ?",
    ],
)
async def test_a_damaged_call_is_set_aside_whole_and_the_others_run(autojump_clock, caplog, damage):
    rig = Rig()
    async with rig.running():
        rig.offer(NumberParallelRequest=1)
        first, second, third = [await rig.accept(bytes(100_000)) for _ in range(3)]
    rig.database.execute(damage, [second])
    assert [each.id for each in find_damage(rig.database)] == [second]
    [row] = rig.database.execute("SELECT * FROM calls WHERE id = ?", [second])

    rig.script = always(200)
    for _ in range(2):
        async with rig.running():
            function = rig.offer(NumberParallelRequest=1)
            await trio.sleep(10)
            assert [await rig.state(call) for call in (first, second, third)] == [
                "succeeded",
                None,
                "succeeded",
            ]
            assert rig.queue.counts(function.spec.fn.id) == {"succeeded": 2}
    assert [each[:-1] for each in rig.database.execute("SELECT * FROM damaged_calls")] == [row]
    assert rig.database.execute("SELECT DISTINCT id FROM pieces") == [(second,)]
    assert second in caplog.text


async def test_a_retry_that_was_planned_while_the_clock_was_ahead_still_comes(autojump_clock):
    async with Rig(epoch=EPOCH + YEAR).running() as rig:
        rig.offer()
        await rig.accept()
        (await rig.open_runs())[0].answer(500)
        await trio.sleep(1)
        rig.epoch = EPOCH
    async with rig.running():
        rig.offer()
        await trio.sleep(60)
    assert [run.call.try_info.number for run in rig.runs] == [1, 2]


async def test_a_result_from_a_moment_when_the_clock_was_behind_does_not_expire(autojump_clock):
    async with Rig(always(200)).running() as rig:
        rig.offer()
        rig.epoch -= YEAR
        call_id = await rig.accept()
        await trio.sleep(5)
        rig.epoch += YEAR
        await rig.accept(bytes(100_000))
        await trio.sleep(3600)
        assert await rig.state(call_id) == "succeeded"


async def test_a_clock_that_jumps_ahead_ends_no_wait_and_expires_no_result(autojump_clock):
    async with Rig().running() as rig:
        rig.offer(capacity=3)
        done, deferred = await rig.accept(), await rig.accept()
        for run, status in zip(await rig.open_runs(), [200, 202], strict=True):
            run.answer(status)
        await trio.sleep(1)
        rig.epoch += YEAR
        await rig.accept(bytes(100_000))  # its end wakes both the delivery and the removal of results
        (await rig.open_runs())[0].answer(200)
        await trio.sleep(60)
        assert (await rig.state(done), await rig.state(deferred)) == ("succeeded", "deferred")
        await trio.sleep(3600)  # it stays there, so it is right
        assert (await rig.state(done), await rig.state(deferred)) == (None, "dead")
