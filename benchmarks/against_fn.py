"""The agent beside a real Fn server, on one engine, each with its own Python FDK. It needs --peer."""

import shutil
import statistics
import tempfile
import time
from collections.abc import Callable, Iterator
from contextlib import ExitStack, closing, contextmanager
from pathlib import Path

import httpx

from benchmarks.bare_fdk import OFFICIAL, OFFICIAL_ECHO
from benchmarks.figures import ECHO, PARSERS, SHAPES, Figure, Plan
from benchmarks.load import wait_for_quiet, with_wrk
from integration.harness import Agent, Engine, peers, unique, write_function

PEER = "Fn"
WARM_UP = 15  # for each side to start the containers that it wants for many connections
QUIET = 0.3
UNTIL_COLD = 4.5  # for a replica with an idle timeout of 1 s to leave, and be cleared away


def measure(plan: Plan) -> Iterator[Figure]:
    if not (plan.peer and plan.base_image):
        return
    with ExitStack() as stack:
        scratch = Path(stack.enter_context(tempfile.TemporaryDirectory()))
        engine = stack.enter_context(closing(Engine()))
        client = stack.enter_context(httpx.Client(trust_env=False, timeout=60))
        image, base = _official_image(engine, scratch / "official"), engine.offline_base(scratch, "httptools")
        # Each has the functions `echo`, and `cold`, which leaves at once. Ours have `paused` too.
        urls = {PEER: stack.enter_context(_deployed(client, plan.peer, image))}
        for parser, variables in PARSERS.items():
            for name, settings in {
                "echo": {},
                "cold": {"idle_timeout": 1},
                "paused": {"pause": True},
            }.items():
                folder = shutil.copytree(ECHO, scratch / parser / name)
                write_function(folder, None, speedups=parser == "speedups", **settings)
            agent = Agent(scratch / parser, "--runtime", "docker", "--base-image", base, env=variables)
            urls[parser] = stack.enter_context(agent).url + "/function"

        def spaced(targets: dict[str, str], pause: float, count: int) -> dict[str, float]:
            def timed(url: str) -> float:
                time.sleep(pause)
                return 1000 * client.post(url, content=b"x" * 64).raise_for_status().elapsed.total_seconds()

            return _medians(targets, timed, count)

        quiet = {name: f"{url}/echo" for name, url in urls.items()} | {"paused": f"{urls['speedups']}/paused"}
        if plan.unpaused_peer:
            quiet["Fn unpaused"] = stack.enter_context(_deployed(client, plan.unpaused_peer, image)) + "/echo"
        times = spaced(quiet, QUIET, 2 * plan.starts)
        baselines = {name: times[name] for name in (PEER, "Fn unpaused") if name in times}
        for parser in PARSERS:
            yield Figure(f"A call after 300 ms of quiet, {parser}", times[parser], "ms", baselines)
        yield Figure("The same with `pause`, speedups", times["paused"], "ms", {PEER: times[PEER]})

        cold = {name: f"{url}/cold" for name, url in urls.items()}
        yield from _figures("Cold start in Docker", "ms", spaced(cold, UNTIL_COLD / len(cold), plan.starts))

        for shape, size, connections in sorted(SHAPES, key=lambda shape: shape[2]):
            loads = {name: [] for name in urls}
            for name, url in urls.items():
                warm_up = WARM_UP if name == PEER or connections > 1 else plan.warm_up
                with_wrk(f"{url}/echo", size, connections, warm_up)
            for _ in range(3):
                for name, url in urls.items():
                    wait_for_quiet()  # after its turn, Fn is busy pausing containers
                    with_wrk(f"{url}/echo", size, connections, 1)  # and before it, waking them
                    loads[name].append(with_wrk(f"{url}/echo", size, connections, plan.seconds))
            rates = {
                name: statistics.median(load.calls_per_second for load in runs)
                for name, runs in loads.items()
            }
            yield from _figures(shape, "calls/s", rates)
        tails = {name: statistics.median(load.p99_ms for load in runs) for name, runs in loads.items()}
        yield from _figures("p99 at 16 connections", "ms", tails)


def _figures(what: str, unit: str, results: dict[str, float]) -> Iterator[Figure]:
    return (Figure(f"{what}, {parser}", results[parser], unit, {PEER: results[PEER]}) for parser in PARSERS)


def _medians(targets: dict[str, str], take: Callable[[str], float], count: int) -> dict[str, float]:
    """In turns, so that a busy spell of the machine weighs on all alike. The first builds images."""
    turns = [{name: take(url) for name, url in targets.items()} for _ in range(count + 1)]
    return {name: statistics.median(turn[name] for turn in turns[1:]) for name in targets}


def _official_image(engine: Engine, folder: Path) -> str:
    """With bytecode, as ours have."""
    shutil.copytree(peers.python_package(OFFICIAL), folder / "python")
    (folder / "func.py").write_text(OFFICIAL_ECHO)
    return engine.build(
        folder,
        "COPY python /python",
        "COPY func.py /function/",
        "RUN python3 -m compileall -qq /python /function /usr/lib/python3*; true",
        "ENV PYTHONPATH=/python",
        'ENTRYPOINT ["python3", "/python/bin/fdk", "/function/func.py", "handler"]',
    )


@contextmanager
def _deployed(client: httpx.Client, server: str, image: str) -> Iterator[str]:
    def create(kind: str, **fields: object) -> str:
        return client.post(f"{server}/v2/{kind}", json=fields).raise_for_status().json()["id"]

    app = create("apps", name=(name := unique("bench")))
    try:
        for function, idle_timeout in {"echo": 300, "cold": 1}.items():
            fn = create("fns", app_id=app, name=function, image=image, idle_timeout=idle_timeout)
            create("triggers", app_id=app, fn_id=fn, name=function, type="http", source=f"/{function}")
        yield f"{server}/t/{name}"
    finally:
        client.delete(f"{server}/v2/apps/{app}")
