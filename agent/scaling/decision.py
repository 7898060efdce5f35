"""How many replicas one function should have, and why. Nothing here reads a clock or does I/O.

Activity sets a floor: `ReplicasAtStart` while the function is awake, and `ReplicasMin` once it is
idle. Only that floor leaves zero. Above it the count follows the triggers, or else the demand.
"""

import math
from collections.abc import Sequence
from typing import Literal

from msgspec import Struct

from agent.scaling.function_settings import Rules
from agent.scaling.policies import History, Restraint, limit_down, limit_up, remember
from agent.scaling.scale_to_zero import Cause, Wake
from agent.scaling.triggers import Reading

Reason = Literal["awake", "idle", "dependency", "trigger", "missing_data", "maximum", "window", "policy"]

_NO_HISTORY = History()


class TriggerReport(Struct, frozen=True):
    name: str
    metric_type: str
    threshold: float
    value: float | None  # None unless it is a finite number
    wish: int | None  # None if there is a problem, or no replica
    problem: str | None


class Decision(Struct, frozen=True):
    """The count should be from `replicas` to `ceiling`. With triggers, those two are the same."""

    replicas: int
    ceiling: int
    current: int
    reason: Reason  # what settled `replicas`
    floor: int
    woken_by: Cause | None  # None while it is idle
    woken_for: str | None  # the other function, whose activity counts as this one's
    idle_in: float | None  # seconds until it is idle, if nothing else happens
    scale_down_in: float | None  # seconds until the next step down, if one is in sight
    waiting_for: tuple[str, ...]  # the dependencies that keep it from waking up
    restraint: Restraint | None
    triggers: tuple[TriggerReport, ...]


def decide(
    now: float,
    rules: Rules,
    history: History,
    current: int,
    wake: Wake,
    unready: tuple[str, ...] = (),
    readings: Sequence[Reading] = (),
) -> tuple[Decision, History]:
    """`current` is the count last asked for, ready or not. Pass the returned history to the next call."""
    awake = now <= wake.until
    floor = rules.awake_floor if awake else rules.minimum
    reason: Reason = "awake" if awake else "idle"
    waiting_for = unready if awake and current < floor else ()
    if waiting_for:
        floor, reason = max(current, rules.minimum), "dependency"

    reports = tuple([_report(reading, current) for reading in readings])
    replicas, restraint, wish = floor, None, 0
    if rules.scale.triggers and current:
        wish, cause, history = _wish(now, rules, history, current, reports)
        wanted = wish
        if wish > current:
            restraint = limit_up(now, rules.scale.behavior.scale_up, history, current, wish)
        elif wish < current:
            restraint = limit_down(now, rules.scale.behavior.scale_down, history, current, wish)
        if restraint:
            wanted, cause = restraint.replicas, restraint.kind
        if wanted > rules.maximum:  # it was lowered, and no window or policy outranks it
            wanted, cause, restraint = rules.maximum, "maximum", None
        if wanted > floor or (wanted == floor and cause in ("maximum", "missing_data")):
            replicas, reason = wanted, cause
        elif restraint and wish > floor:
            reason = cause
    else:
        history = _NO_HISTORY

    on_demand = not rules.scale.triggers and not (waiting_for and not floor)
    idle_in = wake.until - now if awake else None
    decision = Decision(
        replicas,
        rules.maximum if on_demand else replicas,
        current,
        reason,
        floor,
        wake.cause if awake else None,
        wake.source if awake else None,
        idle_in,
        _scale_down_in(rules, replicas, floor, wish, idle_in, restraint),
        waiting_for,
        restraint if reason in ("window", "policy") else None,
        reports,
    )
    return decision, history


def _report(reading: Reading, current: int) -> TriggerReport:
    trigger, problem = reading.trigger, reading.problem
    return TriggerReport(
        trigger.metric_name or "unnamed",
        trigger.metric_type,
        trigger.threshold,
        reading.value if math.isfinite(reading.value) else None,
        reading.wish(current) if current and not problem else None,
        problem,
    )


def _wish(
    now: float, rules: Rules, history: History, current: int, reports: tuple[TriggerReport, ...]
) -> tuple[int, Reason, History]:
    """The count that the triggers ask for together."""
    wishes = [report.wish for report in reports if report.wish is not None]
    highest = max(wishes) if wishes else 0
    wish = min(highest, rules.maximum)
    history = remember(now, rules.scale.behavior, history, current, wish if wishes else None)
    if len(wishes) < len(rules.scale.triggers) and highest < current:
        return current, "missing_data", history  # the silent trigger may be the one that needs them
    return wish, "maximum" if highest > wish else "trigger", history


def _scale_down_in(
    rules: Rules, replicas: int, floor: int, wish: int, idle_in: float | None, restraint: Restraint | None
) -> float | None:
    if replicas <= max(wish, rules.minimum):
        return None
    restrained = restraint.seconds_left if restraint and restraint.replicas >= replicas else 0.0
    if restrained is None or replicas > floor:
        return restrained
    return None if idle_in is None else max(idle_in, restrained)
