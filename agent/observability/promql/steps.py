"""A compiled query is a tree of steps. These build each kind, and know nothing of the parser."""

import math
from bisect import bisect_left, bisect_right
from collections.abc import Callable
from dataclasses import dataclass

from agent.observability.promql import vectors
from agent.observability.promql.limits import SERIES_WORK, Budget
from agent.observability.promql.ranges import RangeFunction
from agent.observability.promql.selectors import Selector, Source
from agent.observability.promql.series import NO_LABELS, Labels, Vector
from agent.observability.promql.statistics import REDUCERS, Reducer, greatest, mean
from agent.observability.promql.vectors import ARITHMETIC, COMPARISONS, Grouping, Operation

# How the series that a step leaves become one number, where adding them up would mean nothing.
_FINAL_REDUCERS: dict[str, Reducer] = {"max_over_time": greatest, "histogram_quantile": greatest, "avg": mean}


@dataclass(slots=True)
class Context:
    source: Source
    now: float
    budget: Budget


@dataclass(frozen=True, slots=True)
class Step:
    run: Callable[[Context], Vector]
    name: str = ""  # of the function or aggregation, seen through arithmetic with a number
    scalar: bool = False  # then its vector is one value with no labels

    def number(self, context: Context) -> float:
        return self.reduce(self.run(context))

    def reduce(self, vector: Vector) -> float:
        return _FINAL_REDUCERS.get(self.name, sum)(vector.values()) if vector else math.nan

    def paid(self, context: Context) -> Vector:
        """Its vector, for a step that will go through every label in it."""
        vector = self.run(context)
        context.budget.spend(SERIES_WORK * len(vector) + 2 * sum(map(len, vector)))
        return vector


def constant(value: float) -> Step:
    return Step(lambda context: {NO_LABELS: value}, scalar=True)


def instant(selector: Selector) -> Step:
    def run(context: Context) -> Vector:
        now = context.now
        found = selector.select(context.source, now, now, context.budget)
        return {series.key: value for series in found if (value := series.value_at(now)) is not None}

    return Step(run)


def over_range(
    name: str, function: RangeFunction, selector: Selector, seconds: float, argument: Step | None
) -> Step:
    apply, least_samples, work_per_sample = function

    def run(context: Context) -> Vector:
        now, budget = context.now, context.budget
        number = argument.number(context) if argument else 0.0
        result = {}
        for series in selector.select(context.source, now - seconds, now, budget):
            start, stop = bisect_left(series.times, now - seconds), bisect_right(series.times, now)
            if stop - start >= least_samples:
                budget.spend(SERIES_WORK + (stop - start) * work_per_sample)
                result[series.key] = apply(series, start, stop, now, number)
        return result

    return Step(run, name)


def absence(present: Step, labels: Labels) -> Step:
    return Step(lambda context: {} if present.run(context) else {labels: 1.0})


def aggregation(name: str, operand: Step, grouping: Grouping | None) -> Step:
    reduce = REDUCERS[name]
    if grouping:
        return Step(lambda context: vectors.aggregate(operand.paid(context), grouping, reduce), name)

    def run(context: Context) -> Vector:
        vector = operand.run(context)
        return {NO_LABELS: reduce(vector.values())} if vector else {}

    return Step(run, name)


def extreme(name: str, operands: list[Step]) -> Step:
    """SlimFaas's `min(a, b)` and `max(a, b)`, which pass over an argument that has no data."""
    reduce = REDUCERS[name]

    def run(context: Context) -> Vector:
        numbers = [operand.reduce(vector) for operand in operands if (vector := operand.run(context))]
        return {NO_LABELS: reduce(numbers)} if numbers else {}

    return Step(run, name)


def binary(symbol: str, left: Step, right: Step, grouping: Grouping | None, as_bool: bool) -> Step:
    matching = grouping or Grouping()
    if symbol in ("and", "or", "unless"):
        return Step(
            lambda context: vectors.combine_sets(symbol, left.paid(context), right.paid(context), matching)
        )
    operation = _operation(symbol, as_bool, keeps_right=left.scalar)
    if left.scalar or right.scalar:
        name = left.name or right.name if symbol in ARITHMETIC else ""
        return Step(_with_number(operation, left, right), name, left.scalar and right.scalar)

    def run(context: Context) -> Vector:
        lefts, rights = left.paid(context), right.paid(context)
        result = vectors.combine(lefts, rights, matching, operation)
        if not result and lefts and rights and not grouping and symbol in ARITHMETIC:
            # SlimFaas reduces both sides first, so queries written for it pay no heed to labels.
            return {NO_LABELS: ARITHMETIC[symbol](left.reduce(lefts), right.reduce(rights))}
        return result

    return Step(run)


def _operation(symbol: str, as_bool: bool, keeps_right: bool) -> Operation:
    if symbol in ARITHMETIC:
        return ARITHMETIC[symbol]
    holds = COMPARISONS[symbol]
    if as_bool:
        return lambda left, right: float(holds(left, right))
    return lambda left, right: (right if keeps_right else left) if holds(left, right) else None


def _with_number(operation: Operation, left: Step, right: Step) -> Callable[[Context], Vector]:
    def run(context: Context) -> Vector:
        if right.scalar:
            number = right.number(context)
            results = {labels: operation(value, number) for labels, value in left.paid(context).items()}
        else:
            number = left.number(context)
            results = {labels: operation(number, value) for labels, value in right.paid(context).items()}
        return {labels: value for labels, value in results.items() if value is not None}

    return run


def _histogram_quantile(rank: Step, buckets: Step) -> Step:
    def run(context: Context) -> Vector:
        vector = buckets.paid(context)
        context.budget.spend(2 * SERIES_WORK * len(vector))  # each may turn out to be a histogram of its own
        return vectors.histogram_quantile(rank.number(context), vector)

    return Step(run, "histogram_quantile")


def _clamp(operand: Step, lowest: Step, highest: Step) -> Step:
    return Step(
        lambda context: vectors.clamp(operand.paid(context), lowest.number(context), highest.number(context))
    )


def _scalar(operand: Step) -> Step:
    def run(context: Context) -> Vector:
        vector = operand.run(context)
        return {NO_LABELS: sum(vector.values()) if len(vector) == 1 else math.nan}

    return Step(run, scalar=True)


FUNCTIONS: dict[str, Callable[..., Step]] = {
    "histogram_quantile": _histogram_quantile,
    "clamp": _clamp,
    "clamp_min": lambda operand, lowest: _clamp(operand, lowest, constant(math.inf)),
    "clamp_max": lambda operand, highest: _clamp(operand, constant(-math.inf), highest),
    "scalar": _scalar,
    "vector": lambda operand: Step(operand.run),
}
