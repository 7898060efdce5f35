"""A process function beside plain Python servers, and the agent's work for a call beside a bare proxy's."""

import json
import signal
import sys
import tempfile
import textwrap
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from pathlib import Path

from benchmarks.figures import ECHO, Figure, Plan
from benchmarks.load import with_wrk
from integration.harness import (
    REPOSITORY,
    Agent,
    Program,
    free_port,
    is_listening,
    peers,
    wait_until,
    write_function,
)

FASTAPI = """
    import asyncio
    from fastapi import FastAPI, Request, Response

    app = FastAPI()

    @app.post("/echo")
    async def echo(request: Request):
        return Response(await request.body())

    @app.post("/wait")
    async def wait(request: Request):
        await asyncio.sleep(0.05)
        return Response(await request.body())
"""
WAITING = """
    import asyncio, fdk

    @fdk.function
    async def wait(request):
        await asyncio.sleep(0.05)
        return request.body
"""
UVICORN, FRAMEWORK, PROXY = "uvicorn with FastAPI", "functions-framework", "a bare proxy"
OWN_CODE = {"PYTHONPATH": str(REPOSITORY)}


def measure(plan: Plan) -> Iterator[Figure]:
    def rate(url: str, connections: int) -> float:
        with_wrk(url, 64, connections, plan.warm_up)
        return with_wrk(url, 64, connections, plan.seconds).calls_per_second

    with ExitStack() as stack:
        scratch = Path(stack.enter_context(tempfile.TemporaryDirectory()))
        (scratch / "web.py").write_text(textwrap.dedent(FASTAPI))
        (scratch / "main.py").write_text("def echo(request):\n    return request.get_data()\n")
        agent = stack.enter_context(Agent(ECHO, write_function(scratch / "wait", WAITING, concurrency=100)))
        uvicorn = [
            "uvicorn",
            "web:app",
            "--app-dir",
            scratch,
            "--no-access-log",
            "--host",
            "127.0.0.1",
            "--port",
        ]
        framework = [
            "functions_framework",
            "--source",
            scratch / "main.py",
            "--target",
            "echo",
            "--host",
            "127.0.0.1",
            "--port",
        ]
        urls = {
            name: stack.enter_context(_server(command, {"PYTHONPATH": str(folder)}))[1]
            for name, command, folder in (
                (UVICORN, uvicorn, peers.python_package("uvicorn")),
                (FRAMEWORK, framework, peers.python_package("functions-framework")),
                (PROXY, ["benchmarks.bare_proxy"], REPOSITORY),
            )
        }
        others = {name: rate(f"{url}/echo", 16) for name, url in urls.items()}
        yield Figure(
            "Process, 64 B, 16 connections", rate(f"{agent.url}/function/echo", 16), "calls/s", others
        )
        others = {UVICORN: rate(f"{urls[UVICORN]}/wait", 100)}
        yield Figure(
            "Waiting 50 ms, 100 connections", rate(f"{agent.url}/function/wait", 100), "calls/s", others
        )


def count(plan: Plan) -> Iterator[Figure]:
    with tempfile.TemporaryDirectory() as scratch:
        counting = ["benchmarks.counting", file := Path(scratch, "counts")]
        with _server([*counting, "benchmarks.bare_proxy"], OWN_CODE) as (program, url):
            bare = _counted(plan, program, url, file)
        agent = Agent(ECHO, env=OWN_CODE)
        agent.command = [sys.executable, "-m", *counting, "agent.cli", *agent.command[1:]]
        with agent:
            ours = _counted(plan, agent, f"{agent.url}/function/echo", file)
    return (Figure(f"For one call: {name}", ours[name], "", {PROXY: bare[name]}) for name in ours)


def _counted(plan: Plan, program: Program, url: str, file: Path) -> dict[str, float]:
    """On one connection, so that no call waits for a replica."""
    with_wrk(url, 64, 1, plan.warm_up)
    program.process.send_signal(signal.SIGUSR1)
    calls = with_wrk(url, 64, 1, plan.seconds).calls
    program.process.send_signal(signal.SIGUSR2)
    wait_until(file.exists, "the counts")
    counts = json.loads(file.read_text())
    file.unlink()
    return {name: total / calls for name, total in sorted(counts.items())}


@contextmanager
def _server(module_and_arguments: list, env: dict[str, str]) -> Iterator[tuple[Program, str]]:
    """The port is its last argument."""
    with Program(sys.executable, "-m", *module_and_arguments, port := free_port(), env=env) as program:
        wait_until(lambda: is_listening(port), f"{module_and_arguments[0]} to listen")
        yield program, f"http://127.0.0.1:{port}"
