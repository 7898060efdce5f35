"""The benchmarks still run. Their figures are not judged here."""

import os
import re
import subprocess
import sys

from integration.harness import REPOSITORY, require_command


def run_benchmarks(*arguments):
    command = [sys.executable, "-m", "benchmarks", *arguments]
    without_engine = {**os.environ, "SLIMFN_TEST_IMAGE": ""}
    return subprocess.run(command, cwd=REPOSITORY, env=without_engine, capture_output=True, text=True)


def test_the_shortest_run_prints_a_table_of_ratios():
    require_command("wrk")
    run = run_benchmarks(
        "--seconds", "1", "--warm-up", "1", "--starts", "1", "--backlog", "1000", "--functions", "8"
    )
    assert run.returncode == 0, run.stderr
    assert re.search(
        r"\| 64 B, 16 connections, process: p99 \| [\d.,]+ ms \| [\d.]+x the bare FDK", run.stdout
    )
    assert re.search(r"\| Cold start, process \| [\d.,]+ ms \| [\d.]+x a bare interpreter", run.stdout)
    assert re.search(r"\| Async, 1,000 queued: delivered \| [\d.,]+ calls/s \| [\d.]+x", run.stdout)
    assert re.search(r"\| Worker, 64 B, 1 connection \| [\d.,]+ calls/s \| [\d.]+x the official", run.stdout)
    assert re.search(r"\| Scaling tick, 8 functions \| [\d.,]+ ms \| [\d.]+x a quarter", run.stdout)
