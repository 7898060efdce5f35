"""The benchmarks still run. Their figures are not judged here."""

import os
import re
import subprocess
import sys

import pytest

from integration.harness import REPOSITORY, require_command


def run_benchmarks(*arguments):
    command = [sys.executable, "-m", "benchmarks", *arguments]
    without_engine = {**os.environ, "SLIMFN_TEST_IMAGE": ""}
    return subprocess.run(command, cwd=REPOSITORY, env=without_engine, capture_output=True, text=True)


@pytest.mark.timeout(400)
def test_the_shortest_run_prints_a_table_of_ratios():
    require_command("wrk")
    sizes = ["--seconds=1", "--warm-up=1", "--starts=1", "--backlog=1000", "--functions=12"]
    run = run_benchmarks(*sizes)
    assert run.returncode == 0, run.stderr
    for suite in (
        "Bare FDK",
        "A call among",
        "Among",
        "Process",
        "Cold start",
        "Async",
        "Worker",
        "Scaling",
        "PostgreSQL",
    ):
        assert re.search(rf"^\| {suite}[^|]* \| [\d.,]+ [^|]+ \| [\d.]+x ", run.stdout, re.MULTILINE), suite
