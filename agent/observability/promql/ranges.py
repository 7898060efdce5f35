"""The functions that turn a range of one series' samples into a number."""

from collections.abc import Callable
from itertools import pairwise
from operator import mul
from typing import NamedTuple

from agent.observability.promql.series import Series
from agent.observability.promql.statistics import REDUCERS, Reducer, mean, quantile


class RangeFunction(NamedTuple):
    # Given the series, the bounds of a slice of it, the time, and the function's other argument.
    apply: Callable[[Series, int, int, float, float], float]
    least_samples: int = 1
    work_per_sample: int = 1


def _increase(series: Series, start: int, stop: int, now: float, argument: float) -> float:
    values = series.values
    increase = values[stop - 1] - values[start]
    if series.last_reset_at > series.times[start]:  # a counter that fell has started again from zero
        increase += sum([before for before, after in pairwise(values[start:stop]) if after < before])
    return increase


def _rate(series: Series, start: int, stop: int, now: float, argument: float) -> float:
    # A replica that has left counts nothing more. Were its last rate to stand for the whole range,
    # its calls would be counted twice as others took them over, and a step down would cause a step up.
    end = now if series.ended_at <= now else series.times[stop - 1]
    return _increase(series, start, stop, now, argument) / (end - series.times[start])


def _irate(series: Series, start: int, stop: int, now: float, argument: float) -> float:
    return _rate(series, stop - 2, stop, now, argument)


def _predict_linear(series: Series, start: int, stop: int, now: float, ahead: float) -> float:
    times, values = series.times[start:stop], series.values[start:stop]
    elapsed = [time - times[0] for time in times]
    middle, level = mean(elapsed), mean(values)
    offsets = [time - middle for time in elapsed]
    slope = sum(map(mul, offsets, [value - level for value in values])) / sum(map(mul, offsets, offsets))
    return level + slope * (now - times[0] - middle + ahead)


def _quantile(series: Series, start: int, stop: int, now: float, rank: float) -> float:
    return quantile(rank, series.values[start:stop])


def _over_time(reduce: Reducer) -> RangeFunction:
    return RangeFunction(
        lambda series, start, stop, now, argument: reduce(series.values[start:stop]), work_per_sample=2
    )


RANGE_FUNCTIONS = {
    "rate": RangeFunction(_rate, least_samples=2),
    "irate": RangeFunction(_irate, least_samples=2, work_per_sample=0),
    "increase": RangeFunction(_increase, least_samples=2),
    "predict_linear": RangeFunction(_predict_linear, least_samples=2, work_per_sample=5),
    "quantile_over_time": RangeFunction(_quantile, work_per_sample=4),
    "last_over_time": RangeFunction(lambda series, start, stop, now, argument: series.values[stop - 1], 1, 0),
    "present_over_time": RangeFunction(lambda series, start, stop, now, argument: 1.0, 1, 0),
    **{f"{name}_over_time": _over_time(reduce) for name, reduce in REDUCERS.items()},
}
