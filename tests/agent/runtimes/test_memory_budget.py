"""Functions that share too little memory, on virtual time."""

import trio

from agent.runtimes.memory_budget import MemoryBudget
from tests.agent.fakes import FakeRuntime
from tests.agent.served import Served


def sharing(nursery, megabytes, *func_yamls):
    budget, runtime = MemoryBudget(megabytes), FakeRuntime()
    return runtime, *(Served(nursery, runtime, budget, **{"memory": 100} | keys) for keys in func_yamls)


async def test_the_longest_idle_replica_goes_and_no_more(nursery, autojump_clock):
    runtime, a, b, c = sharing(nursery, 200, {}, {}, {})
    oldest = await a.call()
    await b.call()
    await c.call()
    assert (list(runtime.stops), runtime.peak) == ([oldest], 2)


async def test_a_call_waits_for_a_busy_replica_to_become_idle(nursery, autojump_clock):
    runtime, a, b = sharing(nursery, 100, {}, {})
    nursery.start_soon(a.call, 20)
    await trio.sleep(1)
    await b.call()
    assert (round(trio.current_time()), runtime.peak) == (20, 1)


async def test_a_minimum_is_never_evicted_and_the_refusal_names_the_budget(nursery, autojump_clock):
    runtime, kept, b = sharing(nursery, 100, {"annotations": {"SlimFaas/ReplicasMin": 1}}, {})
    await kept.call()
    status, message = await b.failure()
    assert (status, "--max-memory" in message, runtime.stops) == (503, True, {})


async def test_a_function_that_can_never_fit_is_refused_at_once_and_evicts_nothing(nursery, autojump_clock):
    runtime, a, huge = sharing(nursery, 200, {}, {"memory": 201})
    await a.call()
    status, message = await huge.failure()
    assert (status, "201 MB" in message, runtime.stops, trio.current_time() < 1) == (503, True, {}, True)


async def test_a_function_under_constant_load_cannot_starve_another(nursery, autojump_clock):
    runtime, greedy, other = sharing(nursery, 300, {}, {})
    nursery.start_soon(greedy.load, 10, 1, 60)
    await trio.sleep(10)
    await other.call()
    assert (trio.current_time() < 12, runtime.peak) == (True, 3)


async def test_functions_that_are_merely_awake_do_not_evict_each_other_in_turn(nursery, autojump_clock):
    runtime, a, b = sharing(nursery, 100, {}, {})
    await a.call()
    await b.call()
    await trio.sleep(200)
    assert len(runtime.starts) == 2
