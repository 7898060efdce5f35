"""Our evaluator and Prometheus's give the same series and values, over series made up from a seed.

Left out are the differences that docs/promql.md lists. Prometheus extrapolates `rate` and `increase`,
so those are compared over ranges with a sample at each end, where there is nothing to extrapolate.
"""

import json
import math
import random
import re
import subprocess

import pytest

from agent.observability.metrics.samples import SampleStore
from agent.observability.metrics.text_format import Sample
from agent.observability.promql import compile_query
from integration.harness import require_command

STEP, STEPS = 5, 60
TIMES = (120, 205, 295)
BOUNDS = ("0.1", "0.5", "1", "5", "+Inf")
REDUCERS = ("sum", "avg", "min", "max", "count", "stddev", "stdvar")
GROUPINGS = ("", "by (job)", "by (pod, code)", "by (absent)", "without (pod)", "without ()")
MATCHERS = (
    'job="a"',
    'job!="a"',
    'code=~"2.."',
    'code!~"2|5.*"',
    'code=""',
    'code=~"|200"',
    'pod=~"(?i)P[01]"',
)
COMPARISONS = ("==", "!=", "<", "<=", ">", ">=")

QUERIES = [
    *(f"level{{{matcher}}}" for matcher in MATCHERS),
    *(f"{name} {grouping} (level)" for name in REDUCERS for grouping in GROUPINGS),
    *(f"{name}(odd)" for name in ("min", "max", "count", "sum")),
    *(
        f"{name}_over_time(level[{span}])"
        for name in (*REDUCERS, "last", "present")
        for span in ("32s", "1h")
    ),
    *(f"{name}_over_time(odd[32s])" for name in ("min", "max", "count")),
    *(f"quantile_over_time({rank}, level[1m2s])" for rank in (-1, 0, 0.37, 0.5, 1, 2)),
    *(f"{name}(calls[{span}])" for name in ("rate", "increase", "irate") for span in ("15s", "1m")),
    *(f"predict_linear({name}[47s], 90)" for name in ("level", "calls")),
    *(f"histogram_quantile({rank}, rate(seconds_bucket[1m]))" for rank in (-1, 0.01, 0.5, 0.95, 1, 2)),
    "histogram_quantile(0.9, sum by (le) (rate(seconds_bucket[1m])))",
    "histogram_quantile(0.6, sum by (le, job) (seconds_bucket))",
    'histogram_quantile(0.6, seconds_bucket{le!="+Inf"})',
    *(
        shape.replace("?", symbol)
        for symbol in (*"+-*/%^", *COMPARISONS, *(f"{each} bool" for each in COMPARISONS))
        for shape in ("level ? 2", "2 ? level", "level ? 0", "level ? other", "odd ? level")
    ),
    *(
        f"(level > 0) {symbol} {matching} (other < 1)"
        for symbol in ("and", "or", "unless")
        for matching in ("", "on (job, code)", "ignoring (pod)", "on ()")
    ),
    'level{code="200"} / ignoring (code) level{code="500"}',
    'level{code="200"} - on (job, pod) level{code="500"}',
    'level{code="200"} > on (job, pod) level{code="500"}',
    'level{code="200"} <= ignoring (code) level{code="500"}',
    "clamp(level, -1, 2)",
    "clamp(level, 2, -1)",
    "clamp_min(odd, 0)",
    "clamp_max(odd, 0)",
    "level ^ 0.5",
    "-level ^ 2 + 3 * -2",
    "2 ^ 3 ^ 2 % 5 - 1 / 4",
    "level / scalar(count(level))",
    "vector(scalar(level))",
    "sum(absent_metric) or vector(0)",
    "absent_over_time(level[1m])",
    'absent_over_time(level{job="c",code=~"200",pod="x",pod="y"}[1m])',
    'sum by (job) (rate(calls{code="500"}[1m])) / sum by (job) (rate(calls[1m]))',
]


def made_up_series(chance):
    """Name, job, pod, other labels, and values. None is a scrape that left the series out."""

    def counter():
        total = 1000
        for _ in range(STEPS):
            total = chance.randint(1, 50) if chance.random() < 0.05 else total + chance.randrange(40)
            yield total

    for job in "ab":
        for pod in "p0", "p1", "p2":
            for labels in {"code": "200"}, {"code": "500"}, {}:
                yield "calls", job, pod, labels, list(counter())
                for name in "level", "other":
                    yield name, job, pod, labels, [chance.randint(-6, 6) / 2 for _ in range(STEPS)]
                yield "odd", job, pod, labels, chance.choices([math.nan, math.inf, 0, -2.5, 3, None], k=STEPS)
            counts = [0] * STEPS
            for bound in BOUNDS:
                pace = chance.randint(1, 9)
                counts = [
                    count + pace * (step + 1) + chance.randrange(pace) for step, count in enumerate(counts)
                ]
                yield "seconds_bucket", job, pod, {"le": bound}, counts


def our_store(series):
    store = SampleStore()
    store.request(name for name, *_ in series)
    for step in range(STEPS):
        scrapes = {}
        for name, job, pod, labels, values in series:
            if values[step] is not None:
                scrapes.setdefault((job, pod), []).append(
                    Sample(name, frozenset(labels.items()), values[step])
                )
        for (job, pod), samples in scrapes.items():
            store.record(step * STEP, job, pod, samples)
        yield step * STEP, store


def prometheus_answers(series, folder):
    """promtool only compares, and exactly. So we expect what cannot be, and read what it says that it got."""
    inputs = []
    for name, job, pod, labels, values in series:
        pairs = (labels | {"namespace": "default", "job": job, "pod": pod}).items()
        inputs.append(
            {
                "series": name + "{" + ",".join(f'{label}="{value}"' for label, value in pairs) + "}",
                "values": " ".join("stale" if value is None else str(value) for value in values),
            }
        )
    cases = [(query, now) for query in QUERIES for now in TIMES]
    never = [{"labels": "never", "value": 0}]
    tests = [{"expr": query, "eval_time": f"{now}s", "exp_samples": never} for query, now in cases]
    file = folder / "tests.yaml"
    group = {"interval": f"{STEP}s", "input_series": inputs, "promql_expr_test": tests}
    # promtool loads samples only as far as its last evaluation of rules, by default on a whole minute.
    file.write_text(json.dumps({"evaluation_interval": f"{STEP}s", "tests": [group]}))
    result = subprocess.run(
        [require_command("promtool"), "test", "rules", file], capture_output=True, text=True
    )
    answers = re.findall(r"^\s*got: ?(.*)$", result.stdout + result.stderr, re.MULTILINE)
    assert len(answers) == len(cases), re.findall(".*err.*", result.stderr) or result.stderr[:2000]
    return dict(zip(cases, map(as_vector, answers), strict=True))


def as_vector(answer):
    return {
        frozenset(re.findall(r'\b(?!__name__)(\w+)="(.*?)"', labels)): float(value)
        for labels, value in re.findall(r"\{(.*?)\} ([^,]+)", answer)
    }


@pytest.mark.parametrize("seed", range(3))
def test_the_evaluator_agrees_with_prometheus(seed, tmp_path):
    series = list(made_up_series(random.Random(seed)))
    theirs = prometheus_answers(series, tmp_path)
    assert sum(map(bool, theirs.values())) > 0.9 * len(theirs)
    differing = [
        (query, now)
        for now, store in our_store(series)
        if now in TIMES
        for query in QUERIES
        if compile_query(query).vector(store, now)
        != pytest.approx(theirs[query, now], rel=1e-9, abs=1e-9, nan_ok=True)
    ]
    assert differing == []
