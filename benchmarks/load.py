"""Two ways to put an echo function under load: over TCP with wrk, and on the FDK's own socket."""

import json
import os
import shutil
import socket
import statistics
import subprocess
import sys
import tempfile
import time
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from pathlib import Path

import click

from benchmarks.figures import ECHO
from integration.harness import wait_until


@dataclass(frozen=True)
class Load:
    calls_per_second: float
    p50_ms: float
    p99_ms: float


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
    return Load(summary["calls"] / summary["seconds"], summary["p50_ms"], summary["p99_ms"])


def on_bare_socket(size: int, seconds: int) -> Load:
    """The FDK with no agent in front. wrk cannot use a unix socket, so a minimal client stands in."""
    request = b"POST /call HTTP/1.1\r\nHost: bench\r\nContent-Length: %d\r\n\r\n" % size + bytes(size)
    times = []
    with _connected_fdk() as connection, connection.makefile("rb") as replies:
        end = time.perf_counter() + seconds
        while (start := time.perf_counter()) < end:
            connection.sendall(request)
            if not replies.readline().startswith(b"HTTP/1.1 200"):
                raise click.ClickException("the FDK did not echo a call on its bare socket")
            while replies.readline().strip():
                pass
            replies.read(size)
            times.append(time.perf_counter() - start)
    del times[0]  # it waited for the function to load
    percentiles = statistics.quantiles(times, n=100)
    return Load(len(times) / sum(times), percentiles[49] * 1000, percentiles[98] * 1000)


@contextmanager
def _connected_fdk() -> Iterator[socket.socket]:
    with tempfile.TemporaryDirectory() as folder, socket.socket(socket.AF_UNIX) as connection:
        listener = Path(folder, "lsnr.sock")
        environment = {**os.environ, "FN_FORMAT": "http-stream", "FN_LISTENER": f"unix:{listener}"}
        with subprocess.Popen([sys.executable, "-m", "fdk", ECHO / "func.py"], env=environment) as fdk:
            try:
                wait_until(listener.exists, "the FDK to listen")
                connection.settimeout(10)
                connection.connect(str(listener))
                yield connection
            finally:
                fdk.kill()


def cpu_seconds(*process_ids: int) -> float:
    """What these processes have used so far. Linux only."""
    ticks = [Path(f"/proc/{pid}/stat").read_text().rpartition(")")[2].split()[11:13] for pid in process_ids]
    return sum(int(user) + int(system) for user, system in ticks) / os.sysconf("SC_CLK_TCK")
