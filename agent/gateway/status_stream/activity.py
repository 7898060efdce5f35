"""The steps of calls, as SlimFaas's activity events."""

from collections.abc import Iterator
from itertools import islice

from msgspec import Struct

from agent.catalog.registry import Registry
from agent.dispatch.history import AllCalls, Entry, Stage

_OUTSIDE, _GATEWAY = "external", "slimfaas"


class Activity(Struct, rename="pascal"):
    id: str
    type: str
    source: str
    target: str
    queue_name: str | None
    timestamp_ms: int
    node_id: str
    source_pod: str | None
    target_pod: str | None
    correlation_id: str


def activity_after(position: int, all_calls: AllCalls, registry: Registry, node: str) -> list[Activity]:
    """What followed the step of that number, as far as it is still kept."""
    count = min(all_calls.step_count - position, len(all_calls.steps))
    steps = islice(all_calls.steps, len(all_calls.steps) - count, None)
    events = []
    for number, (stage, entry) in enumerate(steps, all_calls.step_count - count):
        function = registry.by_id(entry.spec.fn.id)
        name = registry.name_of(function) if function else entry.spec.label
        moment = {"started": entry.started, "ended": entry.ended}.get(stage) or entry.arrived
        milliseconds = int(1000 * (entry.unix_time + moment - entry.arrived))
        queue = name if stage == "queued" or entry.try_number else None
        pod = entry.replica if stage in ("started", "ended") else None
        for kind in _kinds(stage, entry):
            source, target = (_OUTSIDE, _GATEWAY) if kind == "request_in" else (_GATEWAY, name)
            unique = f"{entry.id}-{number}-{kind}"
            events.append(
                Activity(unique, kind, source, target, queue, milliseconds, node, None, pod, entry.id)
            )
    return events


def _kinds(stage: Stage, entry: Entry) -> Iterator[str]:
    waited = entry.started is None or entry.started > entry.arrived + 0.01
    direct = not (entry.try_number or entry.event)
    match stage:
        case "queued":
            yield from ("request_in", "enqueue")
        case "arrived" if direct:
            yield "request_in"
            if waited:
                yield "request_waiting"
        case "started" if direct:
            if waited:
                yield "request_started"
            yield "request_out"
        case "started":
            yield "dequeue" if entry.try_number else "event_publish"
        case "ended":
            yield "request_end"
