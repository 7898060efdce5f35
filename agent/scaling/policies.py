"""Limits on how fast a function scales: stabilization windows and policies.

Both need only the highest or the lowest of some recent numbers. So a number is forgotten once a
later one is as extreme, and a history holds at most one entry for each count, however long its window.
"""

from typing import Literal, NamedTuple

from msgspec import Struct

from agent.functions.scale_settings import Behavior, Direction, Policy

Points = tuple[tuple[float, int], ...]  # time and number, from the oldest and most extreme


class History(NamedTuple):
    high_wishes: Points = ()
    low_wishes: Points = ()
    high_counts: Points = ()
    low_counts: Points = ()


class Restraint(Struct, frozen=True, omit_defaults=True):
    """What keeps the count from going further, and for how long."""

    kind: Literal["window", "policy"]
    replicas: int
    seconds_left: float | None  # None if it never gives way
    window_seconds: int | None = None
    policy: Policy | None = None


def remember(now: float, behavior: Behavior, history: History, current: int, wish: int | None) -> History:
    up, down = behavior.scale_up, behavior.scale_down
    high_wishes, low_wishes, high_counts, low_counts = history
    if wish is not None:
        high_wishes = _with_high(high_wishes, now, wish, down.stabilization_window_seconds)
    # Growth needs a whole window of evidence, and neither a new history nor missing data is any.
    low_wishes = _with_low(
        low_wishes or ((now, current),),
        now,
        current if wish is None else wish,
        up.stabilization_window_seconds,
    )
    return History(
        high_wishes,
        low_wishes,
        _with_high(high_counts, now, current, _longest_period(down)),
        _with_low(low_counts, now, current, _longest_period(up)),
    )


def limit_up(now: float, up: Direction, history: History, current: int, wish: int) -> Restraint | None:
    """What keeps the count below `wish`, if anything does. `history` includes this moment."""
    window = _window(now, up, history.low_wishes, current, +1)
    limits = _policy_limits(now, up, history.low_counts, current, +1)
    policy = max(limits, key=lambda each: (each.replicas, -(each.seconds_left or 0)))
    tightest = window if window.replicas <= policy.replicas else policy
    return tightest if tightest.replicas < wish else None


def limit_down(now: float, down: Direction, history: History, current: int, wish: int) -> Restraint | None:
    """What keeps the count above `wish`, if anything does."""
    window = _window(now, down, history.high_wishes, current, -1)
    if window.replicas == current:
        return window
    limits = _policy_limits(now, down, history.high_counts, current, -1)
    policy = max(limits, key=lambda each: (each.replicas, each.seconds_left or 0))
    tightest = window if window.replicas >= policy.replicas else policy
    return tightest if tightest.replicas > wish else None


def _window(now: float, direction: Direction, wishes: Points, current: int, sign: int) -> Restraint:
    """The count goes only as far as every wish in the window, and never turns back for one."""
    since, extreme = wishes[0]
    replicas = max(current, extreme) if sign > 0 else min(current, extreme)
    for time, wish in wishes:
        if sign * wish > sign * replicas:
            break
        since = time
    seconds = direction.stabilization_window_seconds
    return Restraint("window", replicas, since + seconds - now, window_seconds=seconds)


def _policy_limits(
    now: float, direction: Direction, counts: Points, current: int, sign: int
) -> list[Restraint]:
    """Each policy's step is measured from the farthest that the count has been during its period."""
    limits = []
    for policy in direction.policies:
        if policy.value:
            time, base = _since(counts, now - policy.period_seconds)[0]
            step = policy.value if policy.type == "Pods" else -(-base * policy.value // 100)
            reach = max(current, base + step) if sign > 0 else min(current, base - step)
            limits.append(Restraint("policy", reach, time + policy.period_seconds - now, policy=policy))
    return limits or [Restraint("policy", current, None, policy=direction.policies[0])]


def _longest_period(direction: Direction) -> int:
    longest = 0
    for policy in direction.policies:
        if policy.period_seconds > longest:
            longest = policy.period_seconds
    return longest


def _since(points: Points, start: float) -> Points:
    """The newest always stays, since a window of no length still holds the present."""
    first, last = 0, len(points) - 1
    while first < last and points[first][0] <= start:
        first += 1
    return points[first:]


def _with_high(points: Points, now: float, number: int, seconds: float) -> Points:
    kept = len(points)
    while kept and points[kept - 1][1] <= number:
        kept -= 1
    return _since((*points[:kept], (now, number)), now - seconds) if kept else ((now, number),)


def _with_low(points: Points, now: float, number: int, seconds: float) -> Points:
    kept = len(points)
    while kept and points[kept - 1][1] >= number:
        kept -= 1
    return _since((*points[:kept], (now, number)), now - seconds) if kept else ((now, number),)
