"""A scaling decision in words."""

from collections.abc import Iterator
from typing import Any

_WOKEN = {
    "call": "awake for a call",
    "schedule": "awake by its schedule",
    "any_call": "awake for a call to {woken_for}",
    "dependent": "awake because {woken_for} depends on it",
    None: "idle",
}
_REASONS = {
    "trigger": "as a trigger wishes",
    "maximum": "held to its maximum",
    "missing_data": "held, since a trigger has no usable value",
}


def explain(decision: dict[str, Any]) -> Iterator[str]:
    replicas, ceiling = decision["replicas"], decision["ceiling"]
    count = f"{replicas} to {ceiling}, on demand" if replicas < ceiling else str(replicas)
    yield ", ".join(filter(None, [f"wanted: {count}", _why(decision)]))
    state = f"{_WOKEN[decision['woken_by']].format_map(decision)}, so at least {decision['floor']}"
    yield state if decision["idle_in"] is None else f"{state}; idle in {decision['idle_in']:.0f} s"
    for trigger in decision["triggers"]:
        value = trigger["problem"] or f"{trigger['value']:.4g} against {trigger['threshold']:g}"
        wish = "" if trigger["wish"] is None else f", wishes for {trigger['wish']}"
        yield f"trigger {trigger['name']} ({trigger['metric_type']}): {value}{wish}"
    if decision["scale_down_in"] is not None:
        yield f"next step down in {decision['scale_down_in']:.0f} s"


def _why(decision: dict[str, Any]) -> str | None:
    if decision["reason"] == "dependency":
        return f"until {', '.join(decision['waiting_for'])} is ready"
    if (restraint := decision["restraint"]) is None:
        return _REASONS.get(decision["reason"])
    if policy := restraint.get("policy"):
        what = f"the policy of {policy['Value']} {policy['Type']} in {policy['PeriodSeconds']} s"
    else:
        what = f"the stabilization window of {restraint['window_seconds']} s"
    left = restraint["seconds_left"]
    return f"held by {what}" + ("" if left is None else f" for another {left:.0f} s")
