"""Putting an echo function under load with wrk, and reading what a process has spent."""

import json
import os
import shutil
import subprocess
import time
from dataclasses import dataclass
from pathlib import Path

import click


@dataclass(frozen=True)
class Load:
    calls_per_second: float
    p50_ms: float
    p99_ms: float
    calls: int


def with_wrk(url: str, size: int, connections: int, seconds: int, *, echoed: bool = True) -> Load:
    if not shutil.which("wrk"):
        raise click.ClickException("load is made with wrk, which is not on PATH")
    options = ["-t1", f"-c{connections}", f"-d{seconds}s", "--timeout", "10s"]
    command = ["wrk", *options, "--script", str(Path(__file__).with_name("echo.lua")), url, "--", str(size)]
    run = subprocess.run(command, capture_output=True, text=True, timeout=seconds + 30)
    if run.returncode:
        raise click.ClickException(f"wrk failed: {run.stderr.strip()}")
    summary = json.loads(run.stdout.splitlines()[-1])
    # Failures are fast, so counting them would flatter the result.
    if summary["errors"] or (echoed and summary["bytes"] < summary["calls"] * size):
        raise click.ClickException(f"{url} did not answer every call as it should:\n{run.stdout}")
    return Load(summary["calls"] / summary["seconds"], summary["p50_ms"], summary["p99_ms"], summary["calls"])


def wait_for_quiet() -> None:
    """Until the machine's processors are nearly idle, or for 20 s. Linux only."""

    def ticks() -> tuple[int, int]:
        user, nice, system, idle = map(int, Path("/proc/stat").read_text().split()[1:5])
        return user + nice + system, idle

    for _ in range(40):
        busy, idle = ticks()
        time.sleep(0.5)
        now_busy, now_idle = ticks()
        if 5 * (now_busy - busy) < now_idle - idle:
            return


def cpu_seconds(*process_ids: int) -> float:
    """What these processes have used so far. Linux only."""
    ticks = [Path(f"/proc/{pid}/stat").read_text().rpartition(")")[2].split()[11:13] for pid in process_ids]
    return sum(int(user) + int(system) for user, system in ticks) / os.sysconf("SC_CLK_TCK")
