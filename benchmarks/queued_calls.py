"""How fast the queue takes calls in and gives them out, when it is short and when it is long."""

import os
import statistics
import tempfile
import time
from collections import Counter
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from datetime import datetime
from pathlib import Path

from benchmarks.figures import Figure, Plan
from benchmarks.load import cpu_seconds, with_wrk
from integration.harness import Agent, wait_until, write_function

CONNECTIONS = 64
SYNC_CONNECTIONS = 16
SAMPLES = 200
ROUNDS = 3

# Its calls wait for as long as the file `paused` exists.
PAUSABLE = """
import os, time
import fdk

@fdk.function
def pausable(request):
    while os.path.exists(os.environ["PAUSED"]):
        time.sleep(0.01)
    return str(time.time())
"""


@dataclass(frozen=True)
class Rates:
    accepted: float
    delivered: float
    memory: float
    accepting_cost: float  # of what `spent` counts, for one call
    delivering_cost: float


@dataclass(frozen=True)
class _Run:
    rate: float
    cost: float


def measure(plan: Plan) -> Iterator[Figure]:
    with tempfile.TemporaryDirectory() as scratch:
        folder, paused = pausable(Path(scratch))
        with Agent(folder) as agent:
            yield _latency(agent)
        with Agent(folder) as agent:
            yield from against_sync("Async", plan, agent, paused)
        with Agent(folder) as agent:
            short = rates(plan, agent, paused, 1000)
            long = rates(plan, agent, paused, plan.backlog)
        fsyncs = _fsyncs_per_second(Path(scratch, "probe"))
    yield Figure("Async, 1,000 queued: accepted", short.accepted, "calls/s", {"one fsync for each": fsyncs})
    for field, unit in [("accepted", "calls/s"), ("delivered", "calls/s"), ("memory", "MiB")]:
        baseline = {"with 1,000": getattr(short, field)}
        yield Figure(f"Async, {plan.backlog:,} queued: {field}", getattr(long, field), unit, baseline)


def _latency(agent: Agent) -> Figure:
    """A call is stamped as accepted before its commit, so the fsync is part of this."""
    queued, direct = [], []
    for _ in range(SAMPLES):
        sent = time.time()
        direct.append(float(agent.call("f").text) - sent)
        call_id = agent.enqueue("f")
        time.sleep(0.01)  # asking any sooner would compete with the call
        call = agent.wait_for_call(call_id)
        queued.append(float(call["result"]) - datetime.fromisoformat(call["accepted_at"]).timestamp())
    baseline = {"a sync call from its sending": 1000 * statistics.median(direct)}
    return Figure("Async: acceptance to idle handler, p50", 1000 * statistics.median(queued), "ms", baseline)


def pausable(scratch: Path) -> tuple[Path, Path]:
    """The function's folder, and the file that pauses it."""
    config = {"PAUSED": str(scratch / "paused")}
    return write_function(
        scratch / "f", PAUSABLE, config=config, timeout=3600, max_replicas=2
    ), scratch / "paused"


def against_sync(title: str, plan: Plan, agent: Agent, paused: Path) -> Iterator[Figure]:
    """Sync calls and deliveries take turns, so that a busy spell of the machine slows both."""

    def spent() -> float:
        return cpu_seconds(agent.process.pid)

    def sync(seconds: int) -> _Run:
        so_far = spent()
        load = with_wrk(f"{agent.url}/function/f", 64, SYNC_CONNECTIONS, seconds, echoed=False)
        return _Run(load.calls_per_second, (spent() - so_far) / seconds / load.calls_per_second)

    sync(plan.warm_up)
    rounds = []
    for _ in range(ROUNDS):
        direct = sync(plan.seconds)
        _fill(agent, paused, max(1000, int(direct.rate * plan.seconds)))
        rounds.append((direct, _deliver(plan, agent, paused, spent)))
    direct, queued = sorted(rounds, key=lambda pair: pair[1].rate / pair[0].rate)[ROUNDS // 2]
    yield Figure(f"{title}: delivered, against sync", queued.rate, "calls/s", {"sync calls": direct.rate})
    baseline = {"a sync call": 1e6 * direct.cost}
    yield Figure(f"{title}: the agent's CPU for one delivered", 1e6 * queued.cost, "µs", baseline)


def rates(
    plan: Plan, agent: Agent, paused: Path, backlog: int, spent: Callable[[], float] = lambda: 0
) -> Rates:
    _fill(agent, paused, backlog)
    so_far = spent()
    accepted = _enqueue(agent, plan.seconds)
    accepting = (spent() - so_far) / plan.seconds / accepted
    delivered = _deliver(plan, agent, paused, spent)
    return Rates(accepted, delivered.rate, agent.peak_memory, accepting, delivered.cost)


def _fill(agent: Agent, paused: Path, backlog: int) -> None:
    paused.touch()
    while _counts(agent)["queued"] < backlog:
        _enqueue(agent, 1)


def _enqueue(agent: Agent, seconds: int) -> float:
    return with_wrk(f"{agent.url}/async-function/f", 64, CONNECTIONS, seconds, echoed=False).calls_per_second


def _deliver(plan: Plan, agent: Agent, paused: Path, spent: Callable[[], float]) -> _Run:
    """For the plan's time, or until the backlog is gone. It leaves the queue empty."""
    before = _counts(agent)["succeeded"]
    so_far, began = spent(), time.perf_counter()
    paused.unlink()
    while True:
        time.sleep(0.1)
        counts, seconds = _counts(agent), time.perf_counter() - began
        calls = counts["succeeded"] - before
        if calls and (seconds >= plan.seconds or not counts["queued"]):
            break
    run = _Run(calls / seconds, (spent() - so_far) / calls)
    agent.api("DELETE", "queue/calls?state=queued")
    wait_until(lambda: not any(map(_counts(agent).get, ["queued", "running"])), "the last calls to end")
    return run


def _counts(agent: Agent) -> Counter[str]:
    return sum((Counter(item["calls"]) for item in agent.api("GET", "queue")["items"]), Counter())


def _fsyncs_per_second(path: Path) -> float:
    with path.open("wb", buffering=0) as file:
        began = time.perf_counter()
        for _ in range(SAMPLES):
            file.write(bytes(4096))
            os.fsync(file.fileno())
        return SAMPLES / (time.perf_counter() - began)
