"""How long a call takes when the function is at zero replicas."""

import socket
import statistics
import subprocess
import sys
import tempfile
import time
from collections.abc import Iterator
from concurrent.futures import ThreadPoolExecutor
from contextlib import closing
from functools import partial
from pathlib import Path

import click
import docker

from benchmarks.figures import ECHO, Figure, Plan
from integration.harness import Agent, peers, wait_until, write_function

SETTLE_SECONDS = 0.3  # for the last replica's removal, which would compete with the next start
HEAVY_IMPORTS = "import fastapi, pandas"
BURST = 100
REQUEST = b"POST /function/echo HTTP/1.1\r\nHost: a\r\nContent-Length: 1\r\n\r\nx"


def measure(plan: Plan) -> Iterator[Figure]:
    heavy = {"PYTHONPATH": str(peers.python_package("pandas"))}
    interpreter, imports = (
        ("a bare interpreter", _run_python),
        ("its imports", partial(_run_python, HEAVY_IMPORTS, heavy)),
    )
    cases = {
        "process": ([], "", {}, *interpreter),
        "process with pandas and FastAPI, standby": (
            [],
            HEAVY_IMPORTS,
            {"standby": True, "config": heavy},
            *imports,
        ),
    }
    if image := plan.base_image:
        options, container = (
            ["--runtime", "docker", "--base-image", image],
            ("a bare container", partial(_start_container, image)),
        )
        cases |= {
            "Docker": (options, "", {}, *container),
            "Docker, standby": (options, "", {"standby": True}, *container),
        }
    for case, (options, before, settings, floor_name, floor) in cases.items():
        with tempfile.TemporaryDirectory() as scratch:
            code = f"{before}\n{(ECHO / 'func.py').read_text()}"
            with Agent(
                write_function(Path(scratch, "echo"), code, idle_timeout=1, **settings), *options
            ) as agent:
                agent.call("echo").raise_for_status()  # builds the image and fills caches
                # In turns, so that a busy spell of the machine weighs on both alike.
                samples = [(floor(), _call_at_zero(agent)) for _ in range(plan.starts)]
        bare, ours = (1000 * statistics.median(column) for column in zip(*samples, strict=True))
        yield Figure(f"Cold start, {case}", ours, "ms", {floor_name: bare})
    yield _burst()


def _burst() -> Figure:
    code = "import fdk, time\nmain = fdk.function(lambda request: time.sleep(1))"
    with tempfile.TemporaryDirectory() as scratch:
        folder = write_function(Path(scratch, "echo"), code, max_replicas=BURST, memory=16)
        with Agent(folder) as agent, ThreadPoolExecutor(BURST) as callers:
            time.sleep(1)  # for its template
            began = time.perf_counter()
            list(callers.map(_timed_call, [agent] * BURST))
            seconds = time.perf_counter() - began
    return Figure(f"{BURST} one-second calls at once, from zero", seconds, "s", {"one call's own time": 1})


def _call_at_zero(agent: Agent) -> float:
    wait_until(lambda: agent.replicas("echo") == 0, "the idle replica to leave")
    time.sleep(SETTLE_SECONDS)
    return _timed_call(agent)


def _timed_call(agent: Agent) -> float:
    """On a plain socket, since an HTTP library would take as long as the wake."""
    with socket.create_connection(("127.0.0.1", agent.port), timeout=60) as connection:
        began = time.perf_counter()
        connection.sendall(REQUEST)
        if not (answer := connection.recv(4096)).startswith(b"HTTP/1.1 200"):
            raise click.ClickException(f"a call failed: {answer[:200]!r}")
        return time.perf_counter() - began


def _run_python(code: str = "", env: dict[str, str] | None = None) -> float:
    start = time.perf_counter()
    subprocess.run([sys.executable, "-c", code], check=True, env=env)
    return time.perf_counter() - start


def _start_container(image: str) -> float:
    """The engine's own share: from asking for a container until it runs."""
    with closing(docker.from_env()) as client:
        start = time.perf_counter()
        container = client.containers.create(image, ["sleep", "10"])
        try:
            container.start()
            return time.perf_counter() - start
        finally:
            container.remove(force=True)
