"""A queued call's states and retries. Each step gives the next record, or the same one. No I/O.

queued ──► running ──► succeeded
  ▲         │ ▲  └───► deferred, until a callback or the timeout ends the try
  │         ▼ │
  │        retrying
  └─ dead ◄── a try that may not be repeated
"""

from enum import StrEnum

from msgspec import Struct, field
from msgspec.structs import replace

from agent.functions.slimfaas_annotations import Retries

_HISTORY = 20
OVERHEAD = 1024  # about what a record and its index entries take on disk


class State(StrEnum):
    QUEUED = "queued"
    RUNNING = "running"
    DEFERRED = "deferred"
    RETRYING = "retrying"
    SUCCEEDED = "succeeded"
    DEAD = "dead"


AWAITING = (State.QUEUED, State.RETRYING)
UNDER_WAY = (State.RUNNING, State.DEFERRED)
UNFINISHED = AWAITING + UNDER_WAY


class Try(Struct, frozen=True, omit_defaults=True):
    started_at: float
    ended_at: float
    status: int
    message: str = ""  # ours, if the function gave no response
    revision: int = 0  # of the function that it ran on
    traceback: str = ""  # a record's history keeps none

    @property
    def succeeded(self) -> bool:
        return 200 <= self.status < 300


class Record(Struct, frozen=True, kw_only=True, omit_defaults=True):
    """These are stored as JSON, so a field may be added, with a default, but never renamed."""

    id: str
    function_id: str
    function: str  # its name, for when it is gone
    method: str
    path: str
    event: str = ""
    private: bool = False
    key: str | None = None  # the caller's Idempotency-Key
    fingerprint: str = ""  # of a request that has a key
    sender: str = ""  # likewise: digests of its caller's credentials
    accepted_at: float
    request_size: int
    spooled: bool = False  # its body is in pieces, apart from the request

    state: State
    # Queued: its place in the queue. Running: the end of its lease.
    # Deferred or retrying: the end of the wait. Finished: when.
    due: float
    tries: int = 0  # since it was accepted or requeued
    claim_number: int = field(
        default=0, name="turn"
    )  # tells a result of an earlier try from the current one's
    started_at: float = 0
    deferred_by: int = 0  # the revision that a deferred try ran on
    delivered: bool = False  # a replica has had it. For a try that ends at once, `history` says so.
    history: tuple[Try, ...] = ()
    problem: str = ""  # why it is dead, or why it was last put back
    result_size: int = 0
    traceback: str = ""  # of the try that made it a dead letter. It is for the operator alone.

    @property
    def size(self) -> int:
        request_size = 0 if self.state is State.SUCCEEDED else self.request_size
        return OVERHEAD + self.result_size + request_size + len(self.traceback.encode())

    @property
    def has_run(self) -> bool:
        return self.delivered or bool(self.history) or self.state is State.DEFERRED


def claim(record: Record, now: float, lease: float = 0) -> Record:
    if record.state not in AWAITING:
        return record
    return replace(
        record,
        state=State.RUNNING,
        tries=record.tries + 1,
        claim_number=record.claim_number + 1,
        started_at=now,
        due=now + lease,
    )


def renew(record: Record, claim_number: int, until: float) -> Record:
    if record.state is not State.RUNNING or record.claim_number != claim_number:
        return record
    return replace(record, due=until)


def record_delivery(record: Record) -> Record:
    return record if record.has_run else replace(record, delivered=True)


def reclaim(record: Record, now: float) -> Record:
    """Its agent has stopped renewing the lease."""
    return give_back(record, record.claim_number) if record.due <= now else record


def give_back(record: Record, claim_number: int, problem: str = "") -> Record:
    """The try never began, or the platform cut it short. That is not the function's fault, so it is free."""
    if record.state is not State.RUNNING or record.claim_number != claim_number:
        return record
    return replace(
        record, state=State.QUEUED, due=record.accepted_at, tries=record.tries - 1, problem=problem
    )


def defer(record: Record, claim_number: int, started_at: float, seconds: float, revision: int) -> Record:
    if record.state is not State.RUNNING or record.claim_number != claim_number:
        return record
    record = replace(record, started_at=started_at, deferred_by=revision, delivered=True, problem="")
    return replace(record, state=State.DEFERRED, due=started_at + seconds)


def wait_no_longer(record: Record, until: float) -> Record:
    """For a wait that began while the clock was ahead."""
    if record.state not in (State.RETRYING, State.DEFERRED) or record.due <= until:
        return record
    return replace(record, started_at=record.started_at - (record.due - until), due=until)


def end_try(record: Record, claim_number: int, ended: Try, retries: Retries) -> Record:
    """A success counts however late it comes, since the work has been done. A failure must be current."""
    current = record.state in UNDER_WAY and record.claim_number == claim_number
    if record.state is State.SUCCEEDED or not (current or ended.succeeded):
        return record
    history = (*record.history, replace(ended, traceback=""))[-_HISTORY:]
    record = replace(record, history=history, problem="", traceback="")
    if ended.succeeded:
        return replace(record, state=State.SUCCEEDED, due=ended.ended_at)
    if (delay := retries.delay_after(record.tries, ended.status)) is not None:
        return replace(record, state=State.RETRYING, due=ended.ended_at + delay)
    record = replace(record, traceback=ended.traceback)
    return dead_letter(record, ended.ended_at, ended.message or f"the function answered {ended.status}")


def expire_deferral(record: Record, now: float, retries: Retries) -> Record:
    if record.state is not State.DEFERRED or record.due > now:
        return record
    message = f"no callback came within {record.due - record.started_at:.6g} s"
    ended = Try(record.started_at, now, 504, message, record.deferred_by)
    return end_try(record, record.claim_number, ended, retries)


def dead_letter(record: Record, now: float, problem: str) -> Record:
    if record.state not in UNFINISHED:
        return record
    return replace(record, state=State.DEAD, due=now, problem=problem)


def requeue(record: Record) -> Record:
    if record.state is not State.DEAD:
        return record
    record = replace(record, problem="", result_size=0, traceback="")
    return replace(record, state=State.QUEUED, due=record.accepted_at, tries=0)
