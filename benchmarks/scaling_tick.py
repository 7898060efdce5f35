"""The time to evaluate every trigger and decide every function's count once, with full histories."""

import random
import statistics
import time
from collections.abc import Callable, Iterator

from agent.functions.scale_settings import parse_scale
from agent.metrics.samples import RETENTION, SampleStore
from agent.metrics.text_format import Sample
from agent.scaling.decision import decide
from agent.scaling.dependencies import unready
from agent.scaling.policies import History
from agent.scaling.rules import Rules
from agent.scaling.triggers import Triggers
from agent.scaling.wakefulness import wakefulness
from benchmarks.figures import Figure, Plan, table

OWN = '{namespace="${namespace}",job="${app}"}'
BOUNDS = ("0.005", "0.01", "0.025", "0.05", "0.1", "0.25", "0.5", "1", "2.5", "5", "10", "+Inf")
# A query, its threshold, and the labels of each function's series.
RATE = f"sum(rate(calls{OWN}[1m]))", 20, [frozenset()]
QUANTILE = (
    f"histogram_quantile(0.95, sum by (le) (rate(calls{OWN}[1m])))",
    8,
    [frozenset({("le", bound)}) for bound in BOUNDS],
)


def measure(plan: Plan | None = None) -> Iterator[Figure]:
    thousand = median_tick(1000, *RATE)
    yield Figure("Scaling tick, 1,000 functions with a rate trigger", thousand, "ms", {})
    yield Figure("The same, 4,000 functions", median_tick(4000, *RATE), "ms", {"1,000": thousand})
    quantile = median_tick(1000, *QUANTILE)
    yield Figure("1,000 functions with a quantile over 12 buckets", quantile, "ms", {"a rate": thousand})


def median_tick(count: int, query: str, threshold: float, series: list[frozenset]) -> float:
    scale = parse_scale({"Triggers": [{"Query": query, "Threshold": threshold}]})
    functions = {f"f{n}": Rules(minimum=0, maximum=16, timeout=300, scale=scale) for n in range(count)}
    store, chance = SampleStore(), random.Random(1)
    tick, totals, times = ticker(functions, store), dict.fromkeys(functions, 0.0), []
    for now in range(0, RETENTION, 5):
        for name in functions:
            totals[name] += chance.uniform(0, 500) * (2 - now / RETENTION)
            samples = [Sample("calls", labels, totals[name] * n) for n, labels in enumerate(series, 1)]
            store.record(now, name, None, samples)
        if now >= RETENTION - 360:  # long enough to fill the stabilization window
            began = time.process_time()
            tick(now)
            times.append(time.process_time() - began)
    if problem := Triggers(scale, "f0").read(store, now)[0].problem:
        raise RuntimeError(f"the trigger has no value, so the tick did too little: {problem}")
    return statistics.median(times[-15:]) * 1000


def ticker(functions: dict[str, Rules], store: SampleStore) -> Callable[[float], None]:
    triggers = {name: Triggers(rules.scale, name) for name, rules in functions.items()}
    histories, counts = dict.fromkeys(functions, History()), dict.fromkeys(functions, 1)
    for name in functions:
        store.require(name, triggers[name].metric_names)

    def tick(now: float) -> None:
        wakes = wakefulness(now, functions, dict.fromkeys(functions, now))
        for name, rules in functions.items():
            readings, waiting = triggers[name].read(store, now), unready(rules, functions, counts)
            decision, histories[name] = decide(
                now, rules, histories[name], counts[name], wakes[name], waiting, readings
            )
            counts[name] = decision.replicas

    return tick


if __name__ == "__main__":
    print(table(list(measure())))
