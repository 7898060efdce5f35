"""How long a call takes when the function is at zero replicas."""

import shutil
import statistics
import subprocess
import sys
import tempfile
import time
from collections.abc import Iterator
from contextlib import closing
from pathlib import Path

import docker

from benchmarks.figures import ECHO, PARSERS, Figure, Plan
from integration.harness import Agent, wait_until, write_function

SETTLE_SECONDS = 0.3  # for the last replica's removal, which would compete with the next start


def measure(plan: Plan) -> Iterator[Figure]:
    cases = {
        f"process, {parser}": ([], variables, "a bare interpreter", _start_interpreter)
        for parser, variables in PARSERS.items()
    }
    if image := plan.base_image:
        options = ["--runtime", "docker", "--base-image", image]
        cases["Docker, h11"] = options, None, "a bare container", lambda: _start_container(image)
    with tempfile.TemporaryDirectory() as scratch:
        folder = write_function(shutil.copytree(ECHO, Path(scratch, "echo")), None, idle_timeout=1)
        for runtime, (options, variables, floor_name, floor) in cases.items():
            with Agent(folder, *options, env=variables) as agent:
                agent.call("echo").raise_for_status()  # builds the image and fills caches
                # In turns, so that a busy spell of the machine weighs on both alike.
                samples = [(floor(), _call_at_zero(agent)) for _ in range(plan.starts)]
            bare, ours = (1000 * statistics.median(column) for column in zip(*samples, strict=True))
            yield Figure(f"Cold start, {runtime}", ours, "ms", {floor_name: bare})


def _call_at_zero(agent: Agent) -> float:
    wait_until(lambda: agent.replicas("echo") == 0, "the idle replica to leave")
    time.sleep(SETTLE_SECONDS)
    return agent.call("echo").raise_for_status().elapsed.total_seconds()


def _start_interpreter() -> float:
    start = time.perf_counter()
    subprocess.run([sys.executable, "-c", ""], check=True)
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
