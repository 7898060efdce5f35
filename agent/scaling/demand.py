"""Scaling on demand: when to add replicas because calls wait, and when idle ones leave.

Adding one whenever a call waits would be wrong for quick calls. Under steady load some always
wait, and once the processors are full more replicas only cost memory. So we grow in steps, and
stop when a step has not paid off. With every replica busy, throughput is their number divided by
the mean run time, which takes only a few calls to measure. Slow calls would take too long to judge
in this way, and most are waiting on something else, so for them we simply grow.

Nothing here reads a clock or does I/O.
"""

import math
from dataclasses import dataclass

from agent.dispatch.pool import PoolStatistics
from agent.dispatch.provisioner import ScaleTarget

SCALE_UP_DELAY = 0.03  # how long calls wait before a replica is added
STARTS_AT_A_TIME = 4

_SLOW_CALL = 0.25
_MEASURING_TIME = 0.25
_LEAST_GAIN = 1 / 3  # of the gain that a step would bring if replicas did not compete
_PLATEAU_TIME = 300
_IDLE_RESET = 2  # after this long without a backlog, what we measured is forgotten, unless it was a plateau


@dataclass(frozen=True)
class _Reading:
    time: float
    ready: int
    finished: int
    busy_seconds: float


@dataclass(frozen=True)
class _Capacity:
    ready: int
    run_seconds: float

    def improves_on(self, earlier: "_Capacity") -> bool:
        ideal = self.ready / earlier.ready
        return ideal * earlier.run_seconds / self.run_seconds - 1 >= (ideal - 1) * _LEAST_GAIN


class Growth:
    """Decides how many replicas to start. It remembers what the last step brought."""

    def __init__(self) -> None:
        self._last_backlog = -math.inf
        self._reading: _Reading | None = None
        self._capacity: _Capacity | None = None
        self._plateau_until = -math.inf

    def starts(
        self,
        now: float,
        load: PoolStatistics,
        target: ScaleTarget,
        starting: int,
        room: int,
        capacity: int = 1,
    ) -> int:
        """`room` is how many more the maximum allows, counting those that have yet to stop.

        `capacity` is how many of the waiting calls each new replica would take.
        """
        alive = load.ready + starting
        wanted = max(target.floor, min(load.waiting, 1)) - alive
        if now - load.backlog_since >= SCALE_UP_DELAY:
            needed = math.ceil(load.waiting / capacity)
            wanted = max(wanted, min(needed - starting, self._step(now, load, starting)))
        return max(0, min(wanted, STARTS_AT_A_TIME - starting, target.ceiling - alive, room))

    def _step(self, now: float, load: PoolStatistics, starting: int) -> int:
        fresh = now - self._last_backlog > _IDLE_RESET
        self._last_backlog = now
        at_plateau = now < self._plateau_until and self._capacity and load.ready >= self._capacity.ready
        if fresh:
            self._reading = None
            if not at_plateau:
                self._capacity, self._plateau_until = None, -math.inf
        # When the processors are full, as starts make them, a short standstill means nothing.
        standstill = _SLOW_CALL if at_plateau or (starting and load.finished) else SCALE_UP_DELAY
        stalled = now - load.last_progress >= max(standstill, 2 * load.last_run_seconds)
        if not load.ready or stalled or load.last_run_seconds >= _SLOW_CALL:
            return STARTS_AT_A_TIME
        if starting:
            return 0
        if fresh and not at_plateau:
            return load.ready
        capacity = self._measure(now, load)
        return load.ready if capacity and self._worth_growing(now, capacity) else 0

    def _measure(self, now: float, load: PoolStatistics) -> _Capacity | None:
        first, last = self._reading, _Reading(now, load.ready, load.finished, load.busy_seconds)
        if first is None or first.ready != last.ready:
            self._reading = last
            return None
        if last.time - first.time < _MEASURING_TIME or last.busy_seconds <= first.busy_seconds:
            return None
        self._reading = last
        return _Capacity(
            load.ready, (last.busy_seconds - first.busy_seconds) / (last.finished - first.finished)
        )

    def _worth_growing(self, now: float, capacity: _Capacity) -> bool:
        earlier = self._capacity
        if earlier and now < self._plateau_until:
            same_work = capacity.run_seconds < 3 * earlier.run_seconds
            if same_work and capacity.ready >= earlier.ready:
                return False
            earlier, self._plateau_until = None, -math.inf
        self._capacity = capacity
        if earlier and capacity.ready > earlier.ready and not capacity.improves_on(earlier):
            self._plateau_until = now + _PLATEAU_TIME
            return False
        return True


def removals(now: float, load: PoolStatistics, target: ScaleTarget, idle_timeout: float) -> tuple[int, float]:
    """How many replicas leave now, the longest idle first, and the latest time to ask again.

    Those above the ceiling leave even if they are busy, once their calls have ended: under steady
    load they would never be idle.
    """
    patience = 0 if target.idle else idle_timeout
    spare = load.idle_since[: max(0, load.ready - target.floor)]
    leaving = max(load.ready - target.ceiling, sum(since + patience <= now for since in spare))
    if load.ready - leaving <= target.floor:
        return leaving, math.inf
    # A replica that is busy now cannot be due any sooner, so ending a call need wake nobody.
    return leaving, spare[leaving] + patience if leaving < len(spare) else now + max(patience, 0.25)


def backoff(failures: int) -> float:
    """Seconds to wait after this many failed starts in a row. One failure may be chance."""
    return 0 if failures < 2 else min(0.25 * 2.0 ** min(failures - 1, 10), 30)
