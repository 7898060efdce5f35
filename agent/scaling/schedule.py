"""Evaluating `SlimFaas/Schedule`: times of day in a function's own zone, as Unix seconds.

A time that the clocks skip happens as much later as they jumped, and one that they repeat happens
the first time only.
"""

import math
from bisect import bisect_right
from datetime import date, datetime, time, timedelta
from functools import lru_cache
from itertools import accumulate
from zoneinfo import ZoneInfo

from agent.functions.scale_settings import ScaleDownTimeout, Schedule, minute_of_day

_DAY = 86_400
_EPOCH = date(1970, 1, 1)
_CACHED_DAYS = 2048


def last_wake_up(schedule: Schedule, now: float) -> float:
    """The latest wake-up that is not after `now`, or minus infinity."""
    if not schedule.default.wake_up:
        return -math.inf
    instants = _wake_ups(schedule.time_zone_id, schedule.default.wake_up, int(now // _DAY))
    return instants[bisect_right(instants, now) - 1]


def idle_at(schedule: Schedule, timeout: float, activity: float) -> float:
    """The first moment at which the time since `activity` reaches the timeout that applies then.

    Asking only which timeout applies now would wake a sleeping function when a longer one begins.
    """
    entries = schedule.default.scale_down_timeout
    if not entries or activity == -math.inf:
        return activity + timeout
    if len(entries) == 1:  # it lasts until midnight, or the function's own timeout would never apply
        shortest = min(timeout, entries[0].value)
    else:
        shortest = min([entry.value for entry in entries])
    moment = activity + shortest
    while True:  # the shortest timeout comes round every day
        instants, timeouts = _timeouts(schedule.time_zone_id, entries, timeout, int(moment // _DAY))
        following = bisect_right(instants, moment)
        due = max(moment, activity + timeouts[following - 1])
        if due < instants[following]:
            return due
        moment = instants[following]


@lru_cache(_CACHED_DAYS)
def _wake_ups(zone: str, times: tuple[str, ...], day: int) -> list[float]:
    return sorted(_instants(zone, [minute_of_day(each) for each in times], day))


@lru_cache(_CACHED_DAYS)
def _timeouts(
    zone: str, entries: tuple[ScaleDownTimeout, ...], timeout: float, day: int
) -> tuple[list[float], list[float]]:
    by_minute: dict[int, float] = {0: timeout} if len(entries) == 1 else {}
    by_minute |= {minute_of_day(entry.time): entry.value for entry in entries}
    minutes = sorted(by_minute)
    # A skipped 02:30 must not fall after 03:00, and so outlast it for the rest of the day.
    instants = list(accumulate(reversed(_instants(zone, minutes, day)), min))[::-1]
    return instants, [by_minute[minute] for minute in minutes] * (len(instants) // len(minutes))


def _instants(zone: str, minutes: list[int], day: int) -> list[float]:
    """These times on enough local dates to have some before and some after this UTC day, in any zone."""
    info = ZoneInfo(zone)
    return [
        datetime.combine(_EPOCH + timedelta(day + shift), time(*divmod(minute, 60)), info).timestamp()
        for shift in range(-2, 3)
        for minute in minutes
    ]
