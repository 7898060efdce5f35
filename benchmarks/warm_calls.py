"""Calls to a function that is already running as a process, on each parser."""

from collections.abc import Iterator

from benchmarks.figures import ECHO, PARSERS, SHAPES, Figure, Plan
from benchmarks.load import with_wrk
from integration.harness import Agent


def measure(plan: Plan) -> Iterator[Figure]:
    with Agent(ECHO, env=PARSERS["h11"]) as usual, Agent(ECHO, env=PARSERS["speedups"]) as quick:
        for shape, size, connections in SHAPES:
            rates = []
            for url in (f"{agent.url}/function/echo" for agent in (usual, quick)):
                with_wrk(url, size, connections, plan.warm_up)
                rates.append(with_wrk(url, size, connections, plan.seconds).calls_per_second)
            yield Figure(f"Process, speedups, {shape}", rates[1], "calls/s", {"h11": rates[0]})
