"""What a queued call costs the agent and PostgreSQL, from which a cluster's capacity follows."""

import tempfile
from collections.abc import Iterator
from contextlib import closing
from pathlib import Path

from benchmarks.figures import Figure, Plan
from benchmarks.load import cpu_seconds
from benchmarks.queued_calls import against_sync, pausable, rates
from integration.harness import Agent
from integration.harness.postgres import Postgres


def measure(plan: Plan) -> Iterator[Figure]:
    with tempfile.TemporaryDirectory() as scratch, closing(Postgres()) as postgres:
        folder, paused = pausable(Path(scratch))
        with Agent(folder) as agent:
            alone = rates(plan, agent, paused, 1000)
        with Agent(folder, "--db", postgres.new_database(), "--peer-port", 0) as agent:
            shared = rates(plan, agent, paused, 1000, lambda: cpu_seconds(*postgres.process_ids()))
        with Agent(folder, "--db", postgres.new_database(), "--peer-port", 0) as agent:
            yield from against_sync("PostgreSQL", plan, agent, paused)
    for step, rate, cost, baseline in [
        ("accepted", shared.accepted, shared.accepting_cost, alone.accepted),
        ("delivered", shared.delivered, shared.delivering_cost, alone.delivered),
    ]:
        yield Figure(f"PostgreSQL: {step}", rate, "calls/s", {"SQLite": baseline})
        yield Figure(
            f"PostgreSQL: its CPU for one {step}", 1e6 * cost, "µs", {"the time for one": 1e6 / rate}
        )
