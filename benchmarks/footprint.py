"""What the agent costs when nothing happens, and whether many functions slow a call."""

import statistics
import subprocess
import sys
import tempfile
import time
from collections.abc import Iterator
from pathlib import Path

from benchmarks.figures import ECHO, Figure, Plan
from benchmarks.load import cpu_seconds, with_wrk
from integration.harness import SLIMFN, Agent, write_function


def measure(plan: Plan) -> Iterator[Figure]:
    turns = [(_run(SLIMFN, "--help"), _run(sys.executable, "-c", "")) for _ in range(plan.starts)]
    ours, bare = map(statistics.median, zip(*turns, strict=True))
    yield Figure("`slimfn --help`", ours, "ms", {"a bare interpreter": bare})

    with tempfile.TemporaryDirectory() as scratch:
        for number in range(plan.functions - 1):
            write_function(Path(scratch, "few" if number < 9 else "more", f"f{number}"), "")
        with Agent(ECHO, Path(scratch, "few")) as few, Agent(ECHO, scratch) as many:
            for agent in (few, many):
                agent.call("echo").raise_for_status()
            time.sleep(plan.warm_up)
            before, seconds = cpu_seconds(few.process.pid), 3 * plan.seconds
            time.sleep(seconds)
            yield Figure(
                "An idle agent: processor", 100 * (cpu_seconds(few.process.pid) - before) / seconds, "%", {}
            )
            yield Figure("An idle agent: memory", few.peak_memory, "MiB", {})
            family = _with_descendants(few.process.pid)
            yield Figure("The same, with its template and one replica", sum(map(_share, family)), "MiB", {})
            turns = [
                [with_wrk(f"{agent.url}/function/echo", 64, 1, 1).p50_ms for agent in (few, many)]
                for _ in range(2 * plan.seconds)
            ]
    with_few, with_many = map(statistics.median, zip(*turns, strict=True))
    yield Figure(f"A call among {plan.functions:,} functions: p50", with_many, "ms", {"among 10": with_few})


def _with_descendants(pid: int) -> list[int]:
    listed = subprocess.run(["pgrep", "-P", str(pid)], capture_output=True).stdout.split()
    return [pid, *(each for child in listed for each in _with_descendants(int(child)))]


def _share(pid: int) -> float:
    """Its resident MiB, where a page that several processes share is divided among them."""
    return int(Path(f"/proc/{pid}/smaps_rollup").read_text().partition("\nPss:")[2].split()[0]) / 1024


def _run(*command: object) -> float:
    began = time.perf_counter()
    subprocess.run(command, check=True, capture_output=True)
    return 1000 * (time.perf_counter() - began)
