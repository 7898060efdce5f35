"""How fast the queue takes calls in and gives them out, when it is short and when it is long."""

import os
import statistics
import tempfile
import time
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from datetime import datetime
from pathlib import Path

from benchmarks.figures import Figure, Plan
from benchmarks.load import with_wrk
from integration.harness import Agent, wait_until, write_function

CONNECTIONS = 64
SAMPLES = 200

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


def measure(plan: Plan) -> Iterator[Figure]:
    with tempfile.TemporaryDirectory() as scratch:
        folder, paused = pausable(Path(scratch))
        with Agent(folder) as agent:
            yield _latency(agent)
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


def rates(
    plan: Plan, agent: Agent, paused: Path, backlog: int, spent: Callable[[], float] = lambda: 0
) -> Rates:
    def count(state: str) -> int:
        return sum(item["calls"][state] for item in agent.api("GET", "queue")["items"])

    def load(seconds: int) -> float:
        url = f"{agent.url}/async-function/f"
        return with_wrk(url, 64, CONNECTIONS, seconds, echoed=False).calls_per_second

    paused.touch()
    while count("queued") < backlog:
        load(1)
    so_far = spent()
    accepted = load(plan.seconds)
    accepting = (spent() - so_far) / plan.seconds / accepted
    paused.unlink()
    wait_until(lambda: count("succeeded"), "deliveries to begin")
    so_far = spent()
    began, before = time.perf_counter(), count("succeeded")
    time.sleep(plan.seconds)
    delivered = (count("succeeded") - before) / (time.perf_counter() - began)
    memory, delivering = agent.peak_memory, (spent() - so_far) / plan.seconds / delivered
    agent.api("DELETE", "queue/calls?state=queued")
    return Rates(accepted, delivered, memory, accepting, delivering)


def _fsyncs_per_second(path: Path) -> float:
    with path.open("wb", buffering=0) as file:
        began = time.perf_counter()
        for _ in range(SAMPLES):
            file.write(bytes(4096))
            os.fsync(file.fileno())
        return SAMPLES / (time.perf_counter() - began)
