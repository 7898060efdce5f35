"""The calls that a delivery loop has claimed and not yet begun, and how many it should claim ahead. No I/O.

A transaction costs more than a quick call does. If it claimed only the calls that may run at once, it would
serve a handful, and the replicas would idle until it ended. So while calls end quickly, more are claimed.
"""

import math
from collections import deque

from agent.queue.tries import ActiveTry

PATIENCE = 1  # seconds after which a call that has not begun goes back, since calls are no longer quick

_PERIOD = 0.2  # as many are claimed ahead as ended quickly in this time
_FEWEST, _MOST = 16, 256  # at a lower rate, transactions cost too little to matter


class ClaimedCalls:
    def __init__(self) -> None:
        self._line: deque[tuple[float, ActiveTry]] = deque()  # each with the end of its patience
        self._period_end = -math.inf
        self._quick_now = self._quick_before = 0  # in this period, and in the last

    def __len__(self) -> int:
        return len(self._line)

    def add(self, tries: list[ActiveTry], now: float) -> None:
        self._line.extend((now + PATIENCE, active) for active in tries)

    def is_stale(self, now: float) -> bool:
        return bool(self._line) and now >= self._line[0][0]

    def take(self) -> ActiveTry:
        return self._line.popleft()[1]

    def count_quick_try(self, now: float) -> None:
        self._move_to(now)
        self._quick_now += 1

    def wanted_ahead(self, now: float) -> int:
        self._move_to(now)
        quick = max(self._quick_now, self._quick_before)
        return min(quick, _MOST) if quick >= _FEWEST else 0

    def _move_to(self, now: float) -> None:
        if now >= self._period_end:
            self._quick_before = self._quick_now if now < self._period_end + _PERIOD else 0
            self._quick_now, self._period_end = 0, now + _PERIOD
