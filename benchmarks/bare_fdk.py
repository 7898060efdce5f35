"""Our FDK beside the official one, each on its own socket with no agent in front."""

import os
import socket
import statistics
import subprocess
import sys
import tempfile
import time
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import IO

import click

from benchmarks.figures import ECHO, PARSERS, Figure, Plan
from integration.harness import peers

OFFICIAL = "fdk==0.1.128"
OFFICIAL_ECHO = """
from fdk import response

def handler(ctx, data):
    return response.Response(ctx, data.getvalue())
"""
# As the agent sends it.
REQUEST = (
    b"POST /call HTTP/1.1\r\nHost: localhost\r\nFn-Call-Id: 01JFM3V8Q2K7T9B4XW6ZD5HN0C\r\n"
    b"Fn-Deadline: 2100-01-01T00:00:00.000Z\r\nFn-Intent: httprequest\r\nFn-Http-Method: POST\r\n"
    b"Fn-Http-Request-Url: http://localhost/function/echo\r\nContent-Length: 64\r\n\r\n" + b"x" * 64
)


def measure(plan: Plan) -> Iterator[Figure]:
    with tempfile.TemporaryDirectory() as scratch:
        (handler := Path(scratch, "func.py")).write_text(OFFICIAL_ECHO)
        theirs = peers.python_package(OFFICIAL)
        contenders = {
            "official": (["-S", theirs / "bin" / "fdk", handler, "handler"], {"PYTHONPATH": str(theirs)}),
            **{name: (["-m", "fdk", ECHO / "func.py"], variables) for name, variables in PARSERS.items()},
        }
        # In turns, so that a busy spell of the machine weighs on all alike.
        turns = [{name: _turn(*how) for name, how in contenders.items()} for _ in range(plan.starts)]
    for column, what, unit in [(0, "start to first answer", "ms"), (1, "64 B calls", "calls/s")]:
        medians = {name: statistics.median(turn[name][column] for turn in turns) for name in contenders}
        for parser in PARSERS:
            yield Figure(
                f"Bare FDK, {parser}: {what}",
                medians[parser],
                unit,
                {"the official FDK": medians["official"]},
            )


def _turn(arguments: list, variables: dict[str, str]) -> tuple[float, float]:
    began = time.perf_counter()
    with _connected(arguments, variables) as connection, connection.makefile("rb") as replies:
        _call(connection, replies)
        ready, calls = time.perf_counter(), 0
        while (elapsed := time.perf_counter() - ready) < 0.5:
            _call(connection, replies)
            calls += 1
    return 1000 * (ready - began), calls / elapsed


def _call(connection: socket.socket, replies: IO[bytes]) -> None:
    connection.sendall(REQUEST)
    while replies.readline().strip():
        pass
    if replies.read(64) != REQUEST[-64:]:
        raise click.ClickException("an FDK did not echo a call on its bare socket")


@contextmanager
def _connected(arguments: list, variables: dict[str, str]) -> Iterator[socket.socket]:
    with tempfile.TemporaryDirectory() as folder, socket.socket(socket.AF_UNIX) as connection:
        listener = Path(folder, "lsnr.sock")
        environment = {
            **os.environ,
            **variables,
            "FN_FORMAT": "http-stream",
            "FN_LISTENER": f"unix:{listener}",
        }
        quiet = {"stdout": subprocess.DEVNULL, "stderr": subprocess.DEVNULL}
        with subprocess.Popen([sys.executable, *arguments], env=environment, cwd=folder, **quiet) as fdk:
            try:
                for _ in range(10_000):
                    with suppress(OSError):
                        connection.connect(str(listener))
                        break
                    time.sleep(0.001)
                connection.settimeout(10)
                yield connection
            finally:
                fdk.kill()
