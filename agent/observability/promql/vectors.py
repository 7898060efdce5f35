"""What operators, aggregations and functions do to vectors."""

import math
import operator
from collections.abc import Callable
from dataclasses import dataclass

from agent.observability.promql.limits import QueryError
from agent.observability.promql.series import NO_LABELS, Labels, Vector
from agent.observability.promql.statistics import Reducer, bucket_quantile

# Given the left and the right value. None drops the series.
Operation = Callable[[float, float], float | None]


def _divide(left: float, right: float) -> float:
    return left / right if right else left * math.copysign(math.inf, right)


def _remainder(left: float, right: float) -> float:
    return math.fmod(left, right) if right and not math.isinf(left) else math.nan


def _power(left: float, right: float) -> float:
    try:
        return math.pow(left, right)
    except (OverflowError, ValueError):
        if left < 0 and not right.is_integer():
            return math.nan
        return math.copysign(math.inf, left) if right % 2 == 1 else math.inf


ARITHMETIC: dict[str, Callable[[float, float], float]] = {
    "+": operator.add,
    "-": operator.sub,
    "*": operator.mul,
    "/": _divide,
    "%": _remainder,
    "^": _power,
}
COMPARISONS: dict[str, Callable[[float, float], bool]] = {
    "==": operator.eq,
    "!=": operator.ne,
    "<": operator.lt,
    "<=": operator.le,
    ">": operator.gt,
    ">=": operator.ge,
}


@dataclass(frozen=True, slots=True)
class Grouping:
    """The labels that count: only these (`by`, `on`), or all others (`without`, `ignoring`)."""

    names: frozenset[str] = frozenset()
    only: bool = False

    def key(self, labels: Labels) -> Labels:
        names, only = self.names, self.only
        if not names:
            return NO_LABELS if only else labels
        return frozenset([pair for pair in labels if (pair[0] in names) == only])


def aggregate(vector: Vector, grouping: Grouping, reduce: Reducer) -> Vector:
    groups: dict[Labels, list[float]] = {}
    for labels, value in vector.items():
        groups.setdefault(grouping.key(labels), []).append(value)
    return {key: reduce(values) for key, values in groups.items()}


def combine(left: Vector, right: Vector, grouping: Grouping, operation: Operation) -> Vector:
    """Applies the operation to each pair of series whose labels agree."""
    if not left:
        return {}
    partners = {grouping.key(labels): value for labels, value in right.items()}
    ambiguous = len(partners) < len(right)
    result: Vector = {}
    for labels, value in left.items():
        key = grouping.key(labels)
        if key in partners and (outcome := operation(value, partners[key])) is not None:
            ambiguous |= key in result
            result[key] = outcome
    if ambiguous:
        raise QueryError("several series on one side of an operator match the same labels; sum them first")
    return result


def combine_sets(name: str, left: Vector, right: Vector, grouping: Grouping) -> Vector:
    if name == "or":
        return left | combine_sets("unless", right, left, grouping)
    present, wanted = {grouping.key(labels) for labels in right}, name == "and"
    return {labels: value for labels, value in left.items() if (grouping.key(labels) in present) == wanted}


def histogram_quantile(rank: float, vector: Vector) -> Vector:
    histograms: dict[Labels, dict[float, float]] = {}
    for labels, count in vector.items():
        text = dict(labels).get("le", "")
        try:
            bound = float(text)
        except ValueError:
            continue
        if bound == bound:
            buckets = histograms.setdefault(labels - {("le", text)}, {})
            buckets[bound] = buckets.get(bound, 0.0) + count  # "1" and "1.0" are one bucket
    return {labels: bucket_quantile(rank, buckets) for labels, buckets in histograms.items()}


def clamp(vector: Vector, lowest: float, highest: float) -> Vector:
    if math.isnan(lowest) or math.isnan(highest):
        return dict.fromkeys(vector, math.nan)
    if lowest > highest:
        return {}
    return {labels: min(max(value, lowest), highest) for labels, value in vector.items()}
