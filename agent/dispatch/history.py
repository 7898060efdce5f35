"""The latest calls, for those who watch the agent.

Every call pays for this, so it only notes what it is given, in rings of a fixed size, and wakes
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

MARKS = 2000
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


class Book:
    """Failures have a ring of their own, or a flood of successes would wash them away."""

    def __init__(self, size: int) -> None:
        self.calls: deque[Entry] = deque(maxlen=size)
        self.failures: deque[Entry] = deque(maxlen=size)
        self.timeline = Timeline()


class Journal(Book):
    """The calls of all functions, and each step that they took."""

    def __init__(self) -> None:
        super().__init__(_ALL_CALLS)
        self.marks: deque[tuple[Stage, Entry]] = deque(maxlen=MARKS)
        self.marked = 0  # how many there have ever been, which lets a reader keep its place
        self.on_slot: Callable[[FunctionSpec], None] = lambda spec: None  # at a function's first call in one

    def mark(self, stage: Stage, entry: Entry) -> None:
        self.marks.append((stage, entry))
        self.marked += 1


class History(Book):
    """One function's calls."""

    def __init__(self) -> None:
        super().__init__(_OWN_CALLS)
        self.journal: Journal | None = None

    def queued(self, spec: FunctionSpec, call: Call, call_id: str) -> None:
        if journal := self.journal:
            entry = _entry(spec, call, 0)
            entry.id = call_id
            journal.mark("queued", entry)

    def arrived(self, spec: FunctionSpec, call: Call, now: float) -> Entry:
        entry = _entry(spec, call, now)
        self.calls.append(entry)
        if journal := self.journal:
            journal.calls.append(entry)
            journal.mark("arrived", entry)
        return entry

    def started(self, entry: Entry, lease: Lease) -> None:
        entry.started, entry.replica = lease.since, lease.member.replica.name
        entry.cold_start = max(0, lease.member.joined - entry.arrived)
        if journal := self.journal:
            journal.mark("started", entry)

    def ended(self, entry: Entry, now: float, status: int, problem: str) -> None:
        entry.ended, entry.status, entry.problem = now, status, problem[:_TEXT]
        if (journal := self.journal) is None:
            return
        journal.mark("ended", entry)
        if failed := status >= 500:
            self.failures.append(entry)
            journal.failures.append(entry)
        # As in the meter, nobody awaits a queued call.
        seconds = now - ((entry.started or now) if entry.try_number else entry.arrived)
        slot, duration_class = slot_at(time.time()), class_of(seconds)
        if slot != self.timeline.number:
            journal.on_slot(entry.spec)
        self.timeline.add(slot, duration_class, failed)
        journal.timeline.add(slot, duration_class, failed)


def _entry(spec: FunctionSpec, call: Call, now: float) -> Entry:
    method, path, event = call.method[:_TEXT], call.path[:_TEXT], call.event[:_TEXT]
    try_number = call.attempt.number if call.attempt else 0
    return Entry(spec, call.id, method, path, event, try_number, time.time(), now)
