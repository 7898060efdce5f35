"""The most recent calls, kept in memory for the dashboard and the status stream.

Every call pays for this, so it only records what it is given, in ring buffers, and wakes
nobody. Readers do the rest. No query, header or body is kept, since any of them may hold a secret.
"""

import time
from collections import deque
from collections.abc import Callable
from dataclasses import dataclass
from typing import Literal

from agent.dispatch.call import Call
from agent.dispatch.pool import Lease
from agent.dispatch.timeline import Timeline, class_of, slot_at
from agent.functions.spec import FunctionSpec

MOST_STEPS = 2000
_OWN_CALLS = 20
_ALL_CALLS = 100
_TEXT = 200

Stage = Literal["queued", "arrived", "started", "ended"]


@dataclass(slots=True, eq=False)
class Entry:
    """One call, or one try at a queued call. `arrived`, `started` and `ended` are by trio's clock."""

    spec: FunctionSpec
    id: str
    method: bytes
    path: bytes
    event: str
    try_number: int  # 0 unless it comes from the queue
    unix_time: float
    arrived: float
    started: float | None = None
    ended: float | None = None
    replica: str | None = None
    cold_start: float = 0  # the part of its wait in which its replica did not exist yet
    status: int | None = None
    problem: str = ""


class RecentCalls:
    """Failures have a buffer of their own, or many successes would push them out."""

    def __init__(self, size: int) -> None:
        self.calls: deque[Entry] = deque(maxlen=size)
        self.failures: deque[Entry] = deque(maxlen=size)
        self.timeline = Timeline()


class AllCalls(RecentCalls):
    """The calls of all functions, and each step that they took."""

    def __init__(self) -> None:
        super().__init__(_ALL_CALLS)
        self.steps: deque[tuple[Stage, Entry]] = deque(maxlen=MOST_STEPS)
        self.step_count = 0  # how many there have ever been, which lets a reader keep its place
        self.on_slot: Callable[[FunctionSpec], None] = lambda spec: None  # at a function's first call in one

    def add_step(self, stage: Stage, entry: Entry) -> None:
        self.steps.append((stage, entry))
        self.step_count += 1


class History(RecentCalls):
    """One function's calls."""

    def __init__(self) -> None:
        super().__init__(_OWN_CALLS)
        self.all_calls: AllCalls | None = None

    def queued(self, spec: FunctionSpec, call: Call, call_id: str) -> None:
        if all_calls := self.all_calls:
            entry = _entry(spec, call, 0)
            entry.id = call_id
            all_calls.add_step("queued", entry)

    def arrived(self, spec: FunctionSpec, call: Call, now: float) -> Entry:
        entry = _entry(spec, call, now)
        self.calls.append(entry)
        if all_calls := self.all_calls:
            all_calls.calls.append(entry)
            all_calls.add_step("arrived", entry)
        return entry

    def started(self, entry: Entry, lease: Lease) -> None:
        entry.started, entry.replica = lease.since, lease.member.replica.name
        entry.cold_start = max(0, lease.member.joined - entry.arrived)
        if all_calls := self.all_calls:
            all_calls.add_step("started", entry)

    def ended(self, entry: Entry, now: float, status: int, problem: str) -> None:
        entry.ended, entry.status, entry.problem = now, status, problem[:_TEXT]
        if (all_calls := self.all_calls) is None:
            return
        all_calls.add_step("ended", entry)
        if failed := status >= 500:
            self.failures.append(entry)
            all_calls.failures.append(entry)
        # As in the counters, nobody awaits a queued call.
        seconds = now - ((entry.started or now) if entry.try_number else entry.arrived)
        slot, duration_class = slot_at(time.time()), class_of(seconds)
        if slot != self.timeline.number:
            all_calls.on_slot(entry.spec)
        self.timeline.add(slot, duration_class, failed)
        all_calls.timeline.add(slot, duration_class, failed)


def _entry(spec: FunctionSpec, call: Call, now: float) -> Entry:
    method, path, event = call.method[:_TEXT], call.path[:_TEXT], call.event[:_TEXT]
    try_number = call.try_info.number if call.try_info else 0
    return Entry(spec, call.id, method, path, event, try_number, time.time(), now)
