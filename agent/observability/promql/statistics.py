"""PromQL's aggregations, with NaN and infinity as in Prometheus, where Python's own would raise."""

import math
from collections.abc import Callable, Collection, Sequence

Reducer = Callable[[Collection[float]], float]


def mean(values: Collection[float]) -> float:
    return sum(values) / len(values)


def least(values: Collection[float]) -> float:
    first = min(values)  # NaN only if it came first
    return first if first == first else min((value for value in values if value == value), default=first)


def greatest(values: Collection[float]) -> float:
    first = max(values)
    return first if first == first else max((value for value in values if value == value), default=first)


def variance(values: Collection[float]) -> float:
    centre = mean(values)
    return sum([(value - centre) * (value - centre) for value in values]) / len(values)


REDUCERS: dict[str, Reducer] = {
    "sum": sum,
    "avg": mean,
    "min": least,
    "max": greatest,
    "count": lambda values: float(len(values)),
    "stdvar": variance,
    "stddev": lambda values: math.sqrt(variance(values)),
}


def quantile(rank: float, values: Sequence[float]) -> float:
    if not 0 <= rank <= 1:
        return rank * math.inf
    numbers = sorted([value for value in values if value == value])
    ordered = [math.nan] * (len(values) - len(numbers)) + numbers
    lower, weight = divmod(rank * (len(ordered) - 1), 1)
    return ordered[int(lower)] * (1 - weight) + ordered[min(int(lower) + 1, len(ordered) - 1)] * weight


def bucket_quantile(rank: float, buckets: dict[float, float]) -> float:
    """Interpolates in a histogram, given as the count up to each bound."""
    if not 0 <= rank <= 1:
        return rank * math.inf
    if math.inf not in buckets or len(buckets) < 2 or math.isnan(sum(buckets.values())):
        return math.nan
    total = max(buckets.values())  # not that of +Inf: buckets read at different moments can disagree
    if total == 0:
        return 0.0  # Prometheus says NaN, which would keep an idle function from reaching zero
    wanted = rank * total
    lower, below = -math.inf, 0.0
    for upper in sorted(buckets)[:-1]:
        count = max(buckets[upper], below)
        if count >= wanted:
            if lower == -math.inf:
                if upper <= 0:
                    return upper
                lower = 0.0
            return lower + (upper - lower) * (wanted - below) / (count - below) if count > below else math.nan
        lower, below = upper, count
    return lower
