"""A function, its pool and its provisioner together, on fake replicas and virtual time."""

import pytest
import trio

from agent.dispatch.call import Failed
from tests.agent.fakes import FakeRuntime
from tests.agent.served import Served


def minimum(count):
    return {"SlimFaas/ReplicasMin": count}


# Clocks


async def test_a_570_s_handler_finishes_within_a_600_s_timeout(autojump_clock, nursery):
    served = Served(nursery, timeout=600)
    assert await served.call(570) == "v1-1"
    assert trio.current_time() == pytest.approx(570.1)


async def test_preparing_starting_and_running_have_separate_clocks(autojump_clock, nursery):
    served = Served(nursery, FakeRuntime(prepare=20, start=3), timeout=2)
    assert await served.call(1) == "v1-1"
    assert trio.current_time() == pytest.approx(24)


async def test_a_call_that_times_out_costs_only_its_replica(autojump_clock, nursery):
    served = Served(nursery, timeout=1)
    assert await served.failure(3) == (504, "the function timed out after 1 s")
    assert await served.call() == "v1-2"
    assert served.runtime.stops == {"v1-1": pytest.approx(1.1)}


async def test_the_wait_for_a_replica_is_bounded(autojump_clock, nursery):
    served = Served(nursery, FakeRuntime(start=500))
    assert await served.failure() == (503, "no replica became free within 120 s")
    assert trio.current_time() == pytest.approx(120)


async def test_a_call_that_never_reached_its_replica_goes_to_another(autojump_clock, nursery):
    served = Served(nursery)
    await served.call()
    served.runtime.alive[0].deaf = True
    assert await served.call() == "v1-2"


# Growth


async def test_nothing_starts_unasked_but_the_function_is_prepared(autojump_clock, nursery):
    runtime = Served(nursery).runtime
    await trio.sleep(1000)
    assert (runtime.preparations, runtime.starts) == (1, [])


async def test_fifty_calls_at_zero_fill_the_maximum_and_no_more(autojump_clock, nursery):
    served = Served(nursery, max_replicas=5)
    assert set(await served.burst(*[1] * 50)) == {f"v1-{number}" for number in range(1, 6)}
    assert served.runtime.peak == 5
    assert trio.current_time() < 10.5


async def test_a_quick_call_beside_a_long_one_waits_for_one_cold_start(autojump_clock, nursery):
    served = Served(nursery, FakeRuntime(start=1), max_replicas=2, timeout=60)
    nursery.start_soon(served.call, 30)
    await trio.sleep(5)
    assert await served.call() == "v1-2"
    assert trio.current_time() == pytest.approx(6, abs=0.05)


async def test_quick_calls_that_do_not_compete_get_a_replica_each(autojump_clock, nursery):
    served = Served(nursery)
    await served.load(callers=12, each=0.02, seconds=3)
    assert served.runtime.peak == 12


async def test_growth_stops_once_more_replicas_bring_no_more_throughput(autojump_clock, nursery):
    served = Served(nursery, FakeRuntime(cores=2))
    await served.call()
    await served.load(callers=32, each=0.01, seconds=5)
    assert served.runtime.peak == 4  # the step from 2 is the one that shows the plateau


async def test_a_plateau_is_remembered_from_one_burst_to_the_next(autojump_clock, nursery):
    served = Served(nursery, FakeRuntime(cores=2))
    await served.call()
    for _ in range(10):
        await served.load(callers=32, each=0.01, seconds=3)
        await trio.sleep(5)
    assert served.runtime.peak == 4


async def test_a_plateau_does_not_hold_back_slow_calls(autojump_clock, nursery):
    served = Served(nursery, runtime := FakeRuntime(cores=2))
    await served.call()
    await served.load(callers=32, each=0.01, seconds=2)
    assert runtime.peak == 4
    await served.burst(*[5] * 8)
    assert runtime.peak == 8


async def test_the_minimum_is_started_kept_and_replaced(autojump_clock, nursery):
    runtime = Served(nursery, annotations=minimum(2)).runtime
    await trio.sleep(1000)
    runtime.alive[0].lost.set()
    await trio.sleep(1000)
    assert (len(runtime.alive), runtime.starts) == (2, [0, 0, 1000])


# Departure


async def test_spaced_calls_share_one_replica_which_leaves_after_the_last(autojump_clock, nursery):
    served = Served(nursery, idle_timeout=5)
    for _ in range(10):
        await trio.sleep(4)
        assert await served.call() == "v1-1"
    last_call = trio.current_time()
    await trio.sleep(1000)
    assert served.runtime.stops == {"v1-1": pytest.approx(last_call + 5, abs=0.3)}


async def test_surplus_replicas_leave_after_30_s_and_the_last_after_300(autojump_clock, nursery):
    served = Served(nursery)
    await served.burst(1, 1, 1)
    await trio.sleep(1000)
    assert sorted(served.runtime.stops.values()) == pytest.approx([31.1, 31.1, 301.1], abs=0.3)


async def test_a_busy_replica_never_leaves(autojump_clock, nursery):
    served = Served(nursery, idle_timeout=1, timeout=200)
    assert await served.call(100) == "v1-1"
    await trio.sleep(1000)
    assert served.runtime.stops == {"v1-1": pytest.approx(101.1, abs=0.3)}


@pytest.mark.parametrize(
    "limit",
    [{"max_replicas": 1}, {"annotations": {"SlimFaas/Scale": {"ReplicaMax": 1}}}],
    ids=["max_replicas", "ReplicaMax"],
)
async def test_three_replicas_with_one_busy_are_scaled_to_one(autojump_clock, nursery, limit):
    async def scale_down():
        await trio.sleep(5)
        served.update(**limit)

    served = Served(nursery)
    nursery.start_soon(scale_down)
    busy, *idle = await served.burst(20, 1, 1)
    assert [served.runtime.stops[name] for name in idle] == [5, 5]
    assert served.runtime.stops.get(busy, 20) >= 20
    assert len(served.runtime.starts) == 3


# Failed starts


async def test_a_crash_at_start_backs_off_says_why_and_recovers(autojump_clock, nursery):
    served = Served(nursery, runtime := FakeRuntime())
    runtime.start_error = Failed("it exited with code 1")
    assert await served.failure() == (502, "it exited with code 1")
    backing_off = (502, "it exited with code 1 (2 starts in a row failed; the next is in 1 s)")
    assert await served.failure() == backing_off
    assert await served.failure() == backing_off
    assert (len(runtime.starts), trio.current_time()) == (2, pytest.approx(0.2))
    runtime.start_error = None
    await trio.sleep(0.6)
    assert await served.call() == "v1-3"


@pytest.mark.parametrize(
    ("fault", "value"), [("start_error", Failed("it crashed")), ("dies_when_ready", True)]
)
async def test_a_minimum_that_cannot_be_kept_is_tried_ever_more_slowly(autojump_clock, nursery, fault, value):
    runtime = FakeRuntime(start=1)
    setattr(runtime, fault, value)
    Served(nursery, runtime, annotations=minimum(1))
    await trio.sleep(110)
    pauses = [
        later - earlier - 1 for earlier, later in zip(runtime.starts[:-1], runtime.starts[1:], strict=True)
    ]
    assert pauses == [0, 0.5, 1, 2, 4, 8, 16, 30, 30]


async def test_a_failed_start_fails_no_call_that_a_healthy_replica_can_take(autojump_clock, nursery):
    served = Served(nursery)
    await served.call()
    served.runtime.start_error = Failed("no memory left")
    assert await served.burst(1, 1, 1) == ["v1-1"] * 3


async def test_a_failed_preparation_is_tried_again_only_for_a_call(autojump_clock, nursery):
    served = Served(nursery, runtime := FakeRuntime(prepare=1))
    runtime.prepare_error = Failed("no such image")
    await trio.sleep(1000)
    assert runtime.preparations == 1
    runtime.prepare_error = None
    assert (await served.call(), runtime.preparations) == ("v1-1", 2)


async def test_a_bug_in_a_runtime_is_logged_and_kept_from_callers(autojump_clock, nursery, caplog):
    served = Served(nursery)
    served.runtime.start_error = KeyError("secret")
    assert await served.failure() == (502, "the function could not be started; see the agent's log")
    assert "KeyError: 'secret'" in caplog.text


# Updates and removal


async def test_an_update_under_load_fails_no_call(autojump_clock, nursery):
    async def update():
        await trio.sleep(2)
        served.update(config={"VERSION": "v2"})

    served = Served(nursery)
    nursery.start_soon(update)
    versions = [name[:2] for name in await served.load(callers=3, each=0.5, seconds=4)]
    assert versions == ["v1"] * 12 + ["v2"] * 12
    assert {replica.name[:2] for replica in served.runtime.alive} == {"v2"}


async def test_a_running_call_finishes_on_the_old_version_while_the_new_one_answers(autojump_clock, nursery):
    served = Served(nursery)
    async with trio.open_nursery() as calls:
        calls.start_soon(served.call, 20)
        await trio.sleep(1)
        served.update(config={"VERSION": "v2"})
        assert (await served.call(), trio.current_time()) == ("v2-2", pytest.approx(1.1))
    await trio.sleep(1)
    assert served.runtime.stops == {"v1-1": pytest.approx(20.1)}


async def test_an_update_abandons_a_start_and_keeps_its_call(autojump_clock, nursery):
    async def update():
        await trio.sleep(1)
        served.update(config={"VERSION": "v2"})

    served = Served(nursery, FakeRuntime(start=10))
    nursery.start_soon(update)
    assert (await served.call(), served.runtime.stops) == ("v2-2", {"v1-1": 1})


async def test_an_update_ends_a_back_off(autojump_clock, nursery):
    served = Served(nursery, annotations=minimum(1))
    served.runtime.start_error = Failed("it crashed")
    await trio.sleep(100)
    served.runtime.start_error = None
    served.update(config={"VERSION": "v2"})
    assert ((await served.call())[:2], trio.current_time()) == ("v2", pytest.approx(100.1))


async def test_a_new_timeout_needs_no_new_replica(autojump_clock, nursery):
    served = Served(nursery, timeout=1)
    await served.call()
    served.update(timeout=10)
    assert await served.call(5) == "v1-1"


async def test_removal_refuses_waiting_and_later_calls_and_lets_running_ones_end(autojump_clock):
    removed = (503, "the function was removed")

    async def close():
        await trio.sleep(2)
        served.remove()

    async with trio.open_nursery() as nursery:
        served = Served(nursery, max_replicas=1)
        nursery.start_soon(served.call, 10)
        nursery.start_soon(close)
        await trio.sleep(1)
        assert [await served.failure(), await served.failure()] == [removed, removed]
        assert trio.current_time() == 2
        await trio.sleep(100)
        nursery.cancel_scope.cancel()
    assert served.runtime.stops == {"v1-1": pytest.approx(10.1)}
