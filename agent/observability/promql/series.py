"""The data that queries read, and the values that pass between their steps."""

import math
from array import array
from bisect import bisect_left, bisect_right

Labels = frozenset[tuple[str, str]]  # never the metric's name, and never an empty value
Vector = dict[Labels, float]

NO_LABELS: Labels = frozenset()


class Series:
    """Samples in order of time, which is in Unix seconds."""

    __slots__ = ("ended_at", "key", "labels", "last_reset_at", "lookback", "times", "values")

    def __init__(self, labels: dict[str, str]) -> None:
        self.labels = labels
        self.key: Labels = frozenset(labels.items())
        self.times = array("d")
        self.values = array("d")
        self.lookback = 0.0  # for how long a sample stands for the present
        self.ended_at = math.inf  # when its source stopped reporting it
        self.last_reset_at = -math.inf  # spares `rate` the search for a counter's resets

    def append(self, time: float, value: float, lookback: float) -> None:
        times, values = self.times, self.values
        if times and time <= times[-1]:  # the clock was set back
            kept = bisect_left(times, time)
            del times[kept:], values[kept:]
        if values and value < values[-1]:
            self.last_reset_at = time
        times.append(time)
        values.append(value)
        self.lookback, self.ended_at = lookback, math.inf

    def trim(self, oldest: float, most: int) -> None:
        if surplus := max(bisect_left(self.times, oldest), len(self.times) - most):
            del self.times[:surplus], self.values[:surplus]

    def value_at(self, now: float) -> float | None:
        last = bisect_right(self.times, now) - 1
        if last < 0 or now >= self.ended_at or now - self.times[last] >= self.lookback:
            return None
        return self.values[last]
