"""The scaler and the sampler on real pools and provisioners, on virtual time."""

from datetime import datetime

import pytest
import trio

from agent.dispatch.call import Failed
from agent.observability.promql import compile_query
from tests.agent.fakes import FakeRuntime
from tests.agent.served import Machine

RATE = 'sum(rate(http_server_requests_seconds_count{namespace="${namespace}",job="${app}"}[1m]))'


def scale(query, threshold, **more):
    return {"Triggers": [{"Query": query, "Threshold": threshold}], **more}


def scraped(**slimfaas):
    annotations = {f"SlimFaas/{key}": value for key, value in slimfaas.items()}
    return {"annotations": annotations | {"prometheus.io/scrape": "true"}}


async def test_a_call_wakes_its_function_at_once_with_all_that_it_starts_with(autojump_clock, nursery):
    f = Machine(nursery).serve("f", ReplicasAtStart=3, ReplicasMin=1, TimeoutSecondBeforeSetReplicasMin=100)
    await trio.sleep(50.5)
    await f.call()
    await trio.sleep(99)
    assert (f.runtime.starts, f.ready, f.decision.idle_in) == ([0, 50.5, 50.5], 3, pytest.approx(1))
    await trio.sleep(2)
    assert f.ready == 1


async def test_dependencies_start_first_and_stay_as_long(autojump_clock, nursery):
    machine = Machine(nursery)
    top = machine.serve("top", DependsOn='["middle", "unknown"]')
    middle = machine.serve("middle", FakeRuntime(start=3), DependsOn="bottom")
    bottom = machine.serve("bottom", FakeRuntime(start=2), TimeoutSecondBeforeSetReplicasMin=1)
    await top.call()
    assert [each.runtime.starts[0] for each in (bottom, middle, top)] == pytest.approx([0, 2, 5], abs=0.15)
    await trio.sleep(290)
    assert (bottom.ready, bottom.decision.woken_for) == (1, "top")
    await trio.sleep(20)
    assert (top.ready, middle.ready, bottom.ready) == (0, 0, 0)


async def test_a_dependency_that_fails_is_retried_and_named(autojump_clock, nursery):
    machine = Machine(nursery)
    top, bottom = machine.serve("top", DependsOn="bottom"), machine.serve("bottom")
    bottom.runtime.start_error = Failed("it crashed")
    status, message = await top.failure()
    assert (status, "it depends on bottom" in message, top.runtime.starts) == (503, True, [])
    bottom.runtime.start_error = None
    assert await top.call() == "v1-1"


async def test_a_cycle_that_no_deploy_could_refuse_does_not_hang_calls(autojump_clock, nursery, caplog):
    machine = Machine(nursery)
    a, _ = machine.serve("a", DependsOn="b"), machine.serve("b", DependsOn="a")
    assert await a.call() == "v1-1"
    assert "makes the cycle" in caplog.text


async def test_a_call_to_any_function_wakes_those_that_ask_for_it(autojump_clock, nursery):
    machine = Machine(nursery)
    called, eager, other = (
        machine.serve(name, ReplicasStartAsSoonAsOneFunctionRetrieveARequest=name == "eager")
        for name in ("called", "eager", "other")
    )
    await called.call()
    assert (eager.runtime.starts, other.runtime.starts) == ([0], [])


async def test_a_schedule_wakes_it_each_day_across_a_change_of_the_clocks(autojump_clock, nursery):
    schedule = {"TimeZoneID": "Europe/Paris", "Default": {"WakeUp": ["08:30"]}}
    machine = Machine(nursery, epoch=datetime.fromisoformat("2027-03-27T00:00Z").timestamp())
    f = machine.serve("f", Schedule=schedule)
    await trio.sleep(36 * 3600)
    assert [start / 3600 for start in f.runtime.starts] == pytest.approx([7.5, 30.5], abs=0.001)
    assert f.ready == 0


async def test_with_no_timeout_a_function_is_awake_only_during_its_calls(autojump_clock, nursery):
    quick = scale("0", 1, Behavior={"ScaleDown": {}})
    f = Machine(nursery).serve("f", TimeoutSecondBeforeSetReplicasMin=0, Scale=quick)
    assert (await f.call(10), trio.current_time()) == ("v1-1", pytest.approx(10.1))
    await trio.sleep(1)
    assert f.ready == 0


async def test_the_guides_first_example_follows_the_load_and_returns_to_zero(autojump_clock, nursery):
    f = Machine(nursery).serve("f", Scale=scale(RATE, 20, ReplicaMax=10))
    await trio.sleep(100)
    assert f.runtime.starts == []

    async with trio.open_nursery() as calls:
        for _ in range(70 * 90):
            calls.start_soon(f.call, 0.01)
            await trio.sleep(1 / 70)
    [trigger] = f.decision.triggers
    assert (f.ready, f.runtime.peak, trigger.wish, trigger.value) == (4, 4, 4, pytest.approx(70, abs=1))

    await trio.sleep(250)
    assert (f.ready, f.decision.reason) == (4, "window")
    await trio.sleep(150)
    assert f.ready == 0


async def test_scaling_down_under_constant_load_drains_and_interrupts_nothing(autojump_clock, nursery):
    def wishing_for(count):
        return {"annotations": {"SlimFaas/Scale": scale(str(count), 1, Behavior={"ScaleDown": {}})}}

    f = Machine(nursery).serve("f", func_yaml=wishing_for(4))
    async with trio.open_nursery() as load:
        load.start_soon(f.load, 8, 7, 60)
        await trio.sleep(30)
        assert f.ready == 4
        f.update(**wishing_for(3))
        await trio.sleep(2)
        assert (f.ready, len(f.runtime.alive)) == (3, 4)
    assert len(f.runtime.alive) == 3


async def test_scraped_metrics_raise_the_count_and_veto_zero_but_never_wake(autojump_clock, nursery):
    settings = scraped(
        Scale=scale("max(backlog)", 10, Behavior={"ScaleDown": {}}), TimeoutSecondBeforeSetReplicasMin=10
    )
    f = Machine(nursery).serve("f", func_yaml=settings)
    await trio.sleep(100)
    assert f.ready == 0
    await f.call()
    for backlog, expected in [(b"25", 3), (b"5", 1), (b"0", 0)]:
        for _ in range(30):
            for replica in f.runtime.alive:
                replica.metrics = b"other 1\nbacklog " + backlog
            await trio.sleep(1)
        assert f.ready == expected


async def test_a_scrape_is_not_activity_and_keeps_no_spare_replica(autojump_clock, nursery):
    machine = Machine(nursery)
    f = machine.serve("f", func_yaml=scraped(TimeoutSecondBeforeSetReplicasMin=100))
    machine.store.request(["backlog"])
    await f.burst(1, 1, 1)
    for replica in f.runtime.alive:
        replica.metrics = b"backlog 2"
    for _ in range(10):
        await trio.sleep(2)
        await f.call()
    assert compile_query("sum(backlog)").evaluate(machine.store, trio.current_time()) == 6
    await trio.sleep(1000)
    assert sorted(f.runtime.stops.values()) == pytest.approx([31.1, 31.1, 121.1], abs=0.3)
    assert f.function.counters.statuses == {200: 13}


async def test_a_scrape_waits_for_the_call_and_a_bad_one_is_reported_once(autojump_clock, nursery, caplog):
    machine = Machine(nursery)
    f = machine.serve("f", func_yaml=scraped())
    machine.store.request(["backlog"])
    await f.call()
    f.runtime.alive[0].metrics = b"backlog many"
    await f.call(8)
    assert not machine.sampler.logs[f.function].failures
    await trio.sleep(60)
    assert machine.sampler.logs[f.function].failures["parse"] > 10
    assert caplog.text.count("backlog many") == 1


async def test_a_trigger_with_no_data_is_reported_once(autojump_clock, nursery, caplog):
    f = Machine(nursery).serve("f", Scale=scale("max(absent_series)", 1, ReplicaMax=3))
    await f.call()
    await trio.sleep(60)
    assert (f.ready, caplog.text.count("is ignored")) == (1, 1)


async def test_with_nothing_to_do_there_are_no_ticks(autojump_clock, nursery, monkeypatch):
    machine = Machine(nursery)
    await machine.serve("f").call()
    await trio.sleep(400)
    monkeypatch.setattr(machine.scaler, "tick", lambda: pytest.fail("it ticked"))
    await trio.sleep(10_000)
