"""Whether a deploy, a scrape, a call or a trigger costs more among many functions."""

import statistics
import time
from collections.abc import Callable, Iterator
from contextlib import ExitStack
from itertools import count

from benchmarks.figures import ECHO, Figure, Plan
from benchmarks.load import cpu_seconds, with_wrk
from integration.harness import Agent

_numbers = count()


def measure(plan: Plan) -> Iterator[Figure]:
    sizes = plan.functions // 5, 2 * plan.functions
    with ExitStack() as stack:
        agents = [stack.enter_context(Agent()) for _ in sizes]
        for agent, size in zip(agents, sizes, strict=True):
            agent.cli("deploy", ECHO)
            agent.image = "slimfn-source:" + agent.api("GET", "functions/echo")["folder"].rpartition("/")[2]
            for _ in range(size - 1):
                _deploy(agent)
            agent.call("echo").raise_for_status()

        def compare(name: str, unit: str, turns: int, probe: Callable[[Agent], float]) -> Figure:
            few, many = map(
                statistics.median, zip(*([*map(probe, agents)] for _ in range(turns)), strict=True)
            )
            return Figure(f"Among {sizes[1]:,} functions: {name}", many, unit, {f"among {sizes[0]:,}": few})

        yield compare("a call's processor time", "µs", 2 * plan.seconds, _processor_time_of_a_call)
        yield compare("a scrape", "ms", 9, lambda agent: _timed(lambda: agent.http.get("/metrics")))
        yield compare("a call during scrapes", "ms", 3, _call_during_scrapes)
        yield compare("a deploy", "ms", 15, lambda agent: _timed(lambda: _deploy(agent)))

    for kind, source in ("HTTP", "/path/{}"), ("cron", "0 3 * * *"):
        few, many = (
            _processor_time_of_triggers(size, kind.lower(), source) for size in (sizes[0], plan.functions)
        )
        name = f"Among {plan.functions:,} {kind} triggers: processor time to add each"
        yield Figure(name, many, "ms", {f"among {sizes[0]:,}": few})


def _deploy(agent: Agent) -> None:
    name = f"f{next(_numbers)}"
    triggers = [{"name": name, "source": f"/{name}"}]
    agent.api("POST", "deployments", {"name": name, "image": agent.image, "triggers": triggers})


def _timed(action: Callable[[], object]) -> float:
    began = time.perf_counter()
    action()
    return 1000 * (time.perf_counter() - began)


def _processor_time_of_a_call(agent: Agent) -> float:
    """The agent's, with all that it does in the background meanwhile."""
    before = cpu_seconds(agent.process.pid)
    load = with_wrk(f"{agent.url}/function/echo", 64, 1, 2)
    return 1e6 * (cpu_seconds(agent.process.pid) - before) / (2 * load.calls_per_second)


def _call_during_scrapes(agent: Agent) -> float:
    scrapes, times = [agent.start("GET", "/metrics") for _ in range(5)], []
    while not (times and all(scrape.done() for scrape in scrapes)):
        times.append(_timed(lambda: agent.call("echo").raise_for_status()))
    return statistics.median(times)


def _processor_time_of_triggers(size: int, kind: str, source: str) -> float:
    """All on one function, which is the worst case."""
    with Agent() as agent:
        agent.cli("deploy", ECHO)
        function = agent.api("GET", "fns/" + agent.api("GET", "functions/echo")["id"])
        owner = {"app_id": function["app_id"], "fn_id": function["id"], "type": kind}
        before = cpu_seconds(agent.process.pid)
        for number in range(size):
            agent.api("POST", "triggers", owner | {"name": f"t{number}", "source": source.format(number)})
        return 1000 * max(cpu_seconds(agent.process.pid) - before, 0.01) / size
