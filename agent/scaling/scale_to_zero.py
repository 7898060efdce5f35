"""Until when each function is awake, from calls, schedules and the functions that depend on it."""

import math
from collections.abc import Mapping
from typing import Literal, NamedTuple

from agent.scaling.depends_on import inherit
from agent.scaling.function_settings import Rules
from agent.scaling.schedule import idle_at, last_wake_up

Cause = Literal["call", "schedule", "any_call", "dependent"]


class Wake(NamedTuple):
    until: float  # minus infinity if nothing has ever woken it
    cause: Cause = "call"
    source: str | None = None  # the other function, for `any_call` and `dependent`


def wake_reasons(now: float, functions: Mapping[str, Rules], calls: Mapping[str, float]) -> dict[str, Wake]:
    """`calls` has the time of each function's last call, which is `now` while one waits or runs."""
    busiest = max(calls, key=calls.__getitem__, default=None)
    activity: dict[str, float] = {}
    wakes: dict[str, Wake] = {}

    def note(name: str, time: float, cause: Cause, source: str | None) -> None:
        rules = functions[name]
        activity[name] = time
        wakes[name] = Wake(idle_at(rules.schedule, rules.timeout, time), cause, source)

    for name, rules in functions.items():
        called, scheduled = calls.get(name, -math.inf), last_wake_up(rules.schedule, now)
        if rules.wakes_with_any and busiest is not None and calls[busiest] > max(called, scheduled):
            note(name, calls[busiest], "any_call", busiest)
        elif scheduled > called:
            note(name, scheduled, "schedule", None)
        else:
            note(name, called, "call", None)

    for name, (time, origin) in inherit(activity, functions).items():
        if time > activity[name]:
            note(name, time, "dependent", origin)
    # A dependency with a shorter timeout must not leave while it is needed.
    for name, (until, origin) in inherit(
        {name: wake.until for name, wake in wakes.items()}, functions
    ).items():
        if until > wakes[name].until:
            wakes[name] = Wake(until, "dependent", origin)
    return wakes
