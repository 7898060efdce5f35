"""The last ten minutes of calls, in slots. Calls themselves move it on, so it needs no timer."""

import math
from collections import deque
from collections.abc import Iterator

from msgspec import Struct

STEP = 5
SLOTS = 120

_CLASSES_PER_DOUBLING = 8  # a percentile is then off by 5 % at most
_SHORTEST = 1e-5


class Slot(Struct, frozen=True, gc=False):
    number: int
    calls: int
    errors: int
    p50: float
    p95: float


def slot_at(unix_time: float) -> int:
    return int(unix_time // STEP)


def class_of(seconds: float) -> int:
    return round(math.log2(max(seconds, _SHORTEST)) * _CLASSES_PER_DOUBLING)


class Timeline:
    def __init__(self) -> None:
        self.number = 0  # of the open slot
        self._classes: dict[int, int] = {}  # its calls, by their durations
        self._errors = 0
        self._closed: deque[Slot] = deque(maxlen=SLOTS)

    def add(self, number: int, duration_class: int, failed: bool) -> None:
        if number != self.number:
            if self._classes:
                self._closed.append(self._summary())
            self.number, self._classes, self._errors = number, {}, 0
        self._classes[duration_class] = self._classes.get(duration_class, 0) + 1
        self._errors += failed

    def since(self, first: int) -> Iterator[Slot]:
        """The slots that had calls, the newest first."""
        if self._classes and self.number >= first:
            yield self._summary()
        for slot in reversed(self._closed):
            if slot.number < first:
                return
            yield slot

    def _summary(self) -> Slot:
        calls = sum(self._classes.values())
        return Slot(self.number, calls, self._errors, self._nth(0.5 * calls), self._nth(0.95 * calls))

    def _nth(self, rank: float) -> float:
        for duration_class in sorted(self._classes):
            if (rank := rank - self._classes[duration_class]) <= 0:
                break
        return math.exp2(duration_class / _CLASSES_PER_DOUBLING)
