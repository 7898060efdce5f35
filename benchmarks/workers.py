"""Our WebSocket client beside the official one, each as the one worker of an agent."""

import statistics
import sys
from collections.abc import Iterator
from pathlib import Path

from benchmarks.figures import SHAPES, Figure, Plan
from benchmarks.load import cpu_seconds, with_wrk
from integration.harness import Agent, Program, wait_until
from integration.harness.peers import python_package

WORKER = Path(__file__).with_name("echo_worker.py")


def measure(plan: Plan) -> Iterator[Figure]:
    official = {"PYTHONPATH": str(python_package("slimfaas-client"))}
    with Agent(workers=True) as first, Agent(workers=True) as second:
        theirs = Program(sys.executable, "-S", WORKER, first.ws_url, env=official)
        ours = Program(sys.executable, WORKER, second.ws_url)
        with theirs, ours:
            wait_until(lambda: all(agent.call("echo").is_success for agent in (first, second)), "the workers")
            for shape, size, connections in SHAPES:
                # In short turns, so that a busy spell of the machine weighs on both alike.
                turns = [
                    (*_turn(first, theirs, size, connections), *_turn(second, ours, size, connections))
                    for _ in range(plan.seconds)
                ]
                their_rate, their_cost, rate, cost = map(statistics.median, zip(*turns, strict=True))
                yield Figure(f"Worker, {shape}", rate, "calls/s", {"the official client": their_rate})
                yield Figure(
                    f"Worker, {shape}: its CPU", cost, "µs a call", {"the official client": their_cost}
                )


def _turn(agent: Agent, worker: Program, size: int, connections: int) -> tuple[float, float]:
    """The agent limits the rate before either client does, so we also take the worker's processor time."""
    before = cpu_seconds(worker.process.pid)
    rate = with_wrk(f"{agent.url}/function/echo", size, connections, 1).calls_per_second
    return rate, 1e6 * (cpu_seconds(worker.process.pid) - before) / rate
