"""What the scaler's tick costs with many functions, and what it adds to calls."""

import statistics
import tempfile
import time
from collections.abc import Iterator
from pathlib import Path

import trio
from trio.testing import MockClock

from agent.observability.metrics.text_format import Sample
from agent.scaling.sampler import CALLS
from benchmarks.figures import ECHO, Figure, Plan
from benchmarks.load import with_wrk
from integration.harness import Agent, slimfaas, wait_until, write_function
from tests.agent.served import Machine
from tests.agent.specs import make_spec

RATE = f'sum(rate({CALLS}_count{{namespace="${{namespace}}",job="${{app}}"}}[1m]))'
SETTINGS = slimfaas(Scale={"Triggers": [{"Query": RATE, "Threshold": 20}]})


def measure(plan: Plan) -> Iterator[Figure]:
    # On a virtual clock, or the samples would go stale while a slow machine records them.
    quarter, whole = (
        trio.run(_median_tick, count, clock=MockClock(autojump_threshold=0))
        for count in (plan.functions // 4, plan.functions)
    )
    yield Figure(f"Scaling tick, {plan.functions:,} functions", whole, "ms", {"a quarter of them": quarter})

    with tempfile.TemporaryDirectory() as scratch:
        for number in range(plan.functions):
            write_function(Path(scratch, f"f{number}"), "", annotations=SETTINGS)
        with Agent(ECHO) as alone, Agent(ECHO, scratch) as crowded:
            wait_until(
                lambda: crowded.http.get("/debug/store").json()["seriesCount"] > plan.functions, "samples"
            )
            turns = [
                [with_wrk(f"{agent.url}/function/echo", 64, 1, 2) for agent in (alone, crowded)]
                for _ in range(plan.seconds + 1)
            ]
    for column, field in ("p50", "p50_ms"), ("p99", "p99_ms"):
        before, beside = (
            statistics.median(getattr(load, field) for load in side[1:]) for side in zip(*turns, strict=True)
        )
        yield Figure(f"A call beside those functions: {column}", beside, "ms", {"with no others": before})


async def _median_tick(count: int) -> float:
    """Processor time of the real tick, with every function awake and five minutes of samples."""
    async with trio.open_nursery() as nursery:
        machine = Machine(nursery, epoch=-trio.current_time())
        machine.add(make_spec(name=f"f{number}", annotations=SETTINGS) for number in range(count))
        for function in machine.registry:
            function.pool.touch()
            for moment in range(-300, 1, 5):
                sample = Sample(f"{CALLS}_count", frozenset(), 10 * (moment + 300))
                machine.store.record(moment, function.spec.fn.name, "pod", [sample], interval=60)
        await trio.sleep(0.5)  # for the replicas to start
        times = []
        for _ in range(9):
            began = time.process_time()
            await machine.scaler.tick()
            times.append(time.process_time() - began)
        if problem := machine.scaler.last_decision(function).triggers[0].problem:
            raise RuntimeError(f"the trigger has no value, so the tick did too little: {problem}")
        nursery.cancel_scope.cancel()
    return 1000 * statistics.median(times)
