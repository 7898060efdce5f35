"""Clocks that ignore a frozen process and a jump of the system's time."""

import math
import time
from collections.abc import Callable

import trio

_LONGEST_SLEEP = 0.25  # so that a longer gap between two readings cannot be a sleep
_LONGEST_GAP = 1
_JUMP = 60
_JUMP_SETTLE_TIME = 10 * 60
_WITH_SLEEP = getattr(time, "CLOCK_BOOTTIME", time.CLOCK_MONOTONIC)  # on macOS, the latter counts sleep


class RunningClock(trio.abc.Clock):
    """The event loop's. It leaves out time in which the process stood still, as under SIGSTOP.

    Otherwise every timeout would be over on waking, before the answers that came meanwhile were
    read, and functions, callers and workers would all be blamed for it. What other machines count
    too, such as a lease, must use `time.monotonic` instead.
    """

    def __init__(self, source: Callable[[], float] = time.perf_counter) -> None:
        self._source = source
        self._last_reading = source()
        self._lost = 0.0

    def start_clock(self) -> None:
        self._last_reading = self._source()

    def current_time(self) -> float:
        reading = self._source()
        if (gap := reading - self._last_reading) > _LONGEST_GAP:
            self._lost += gap - _LONGEST_SLEEP
        self._last_reading = reading
        return reading - self._lost

    def deadline_to_sleep_time(self, deadline: float) -> float:
        return min(deadline - self.current_time(), _LONGEST_SLEEP)


def uptime() -> float:
    return time.clock_gettime(_WITH_SLEEP)


class SteadyClock:
    """Unix time. It follows a jump of the wall clock only once that has lasted, as results expire by it."""

    def __init__(self, wall: Callable[[], float], elapsed: Callable[[], float]) -> None:
        self._wall = wall
        self._elapsed = elapsed
        self._offset = self._new_offset = wall() - elapsed()
        self._jumped_at = math.inf

    def __call__(self) -> float:
        wall, elapsed = self._wall(), self._elapsed()
        if abs((offset := wall - elapsed) - self._new_offset) > _JUMP:
            self._new_offset, self._jumped_at = offset, elapsed
        if abs(offset - self._offset) > _JUMP and elapsed < self._jumped_at + _JUMP_SETTLE_TIME:
            return elapsed + self._offset
        self._offset = self._new_offset = offset
        return wall
