"""What the agent adds to a call when a replica is already running."""

from collections.abc import Iterator

from benchmarks.figures import ECHO, Figure, Plan
from benchmarks.load import Load, on_bare_socket, with_wrk
from integration.harness import Agent

# A name, the body's size, and the number of connections.
SHAPES = [
    ("64 B, 1 connection", 64, 1),
    ("64 B, 16 connections", 64, 16),
    ("1 MiB, 1 connection", 1 << 20, 1),
]
COLUMNS = [("throughput", "calls_per_second", "calls/s"), ("p50", "p50_ms", "ms"), ("p99", "p99_ms", "ms")]


def measure(plan: Plan) -> Iterator[Figure]:
    for shape, size, connections in SHAPES:
        baselines = {"the bare FDK": on_bare_socket(size, plan.seconds)}
        if plan.peer:
            baselines["the peer"] = _warmed_up(plan, plan.peer, size, connections)
        for runtime, options in plan.runtimes.items():
            with Agent(ECHO, *options) as agent:
                agent.call("echo").raise_for_status()  # builds the image
                load = _warmed_up(plan, f"{agent.url}/function/echo", size, connections)
            for column, field, unit in COLUMNS:
                against = {name: getattr(baseline, field) for name, baseline in baselines.items()}
                yield Figure(f"{shape}, {runtime}: {column}", getattr(load, field), unit, against)


def _warmed_up(plan: Plan, url: str, size: int, connections: int) -> Load:
    with_wrk(url, size, connections, plan.warm_up)
    return with_wrk(url, size, connections, plan.seconds)
