"""One transaction of queue delivery: record the tries that have ended, and claim the next calls."""

import math
from collections import Counter
from dataclasses import dataclass
from functools import partial

from msgspec import Struct

from agent.functions.spec import FunctionSpec
from agent.queue import lifecycle
from agent.queue.idempotency import with_sender
from agent.queue.lifecycle import UNDER_WAY, Record, State
from agent.queue.payloads import StoredRequest
from agent.queue.store import QueueStore
from agent.queue.transaction import QueueTransaction
from agent.queue.tries import Step, retries_of

MAX_BATCH = 128
_CLOCK_SLACK = 60

Claim = tuple[str, int]  # a call's id and turn


class TryResult(Struct, frozen=True):
    call_id: str
    step: Step
    result: bytes | None


@dataclass(frozen=True, slots=True)
class ClaimRequest:
    spec: FunctionSpec
    results: list[TryResult]
    held: list[Claim]  # those to renew
    delivered: list[str]  # those that a replica has, and whose records do not say so yet
    awaited: set[str]  # deferred here, so that our own clock, which cannot jump, ends their wait
    ours: list[str] | None  # all that we have claimed, if `free_slots` includes some to claim ahead
    counts: Counter[State]  # these only spare us queries that would find nothing
    free_slots: int
    now: float
    reclaim: bool


@dataclass(frozen=True, slots=True)
class ClaimBatch:
    claimed: list[Record]
    requests: dict[str, StoredRequest]
    lost: list[Claim]  # of those that were held, the ones that have been ended from elsewhere
    next_due: float


def claim_batch(store: QueueStore, request: ClaimRequest, tables: QueueTransaction) -> ClaimBatch:
    spec, now, free_slots = request.spec, request.now, request.free_slots
    everywhere = store.lock_function(tables, spec.fn.id)
    counts = request.counts if everywhere is None else everywhere
    lost = _record_and_renew(request, now + store.lease, tables)

    def due(state: State, most: int) -> tuple[list[Record], float]:
        """Those that are due, and when to look again."""
        if not counts[state] or most <= 0:
            return [], math.inf
        found = tables.earliest(spec.fn.id, state, most, until=now)
        if len(found) == most:
            return found, now
        next_due = min((r.due for r in tables.earliest(spec.fn.id, state, 1, after=now)), default=math.inf)
        if next_due > (latest := now + _longest_wait(spec, state)) + _CLOCK_SLACK and next_due < math.inf:
            for record in tables.earliest(spec.fn.id, state, MAX_BATCH, after=latest):
                tables.advance(record, partial(lifecycle.wait_no_longer, until=latest))
        return found, next_due

    expired, next_expiry = due(State.DEFERRED, MAX_BATCH + len(request.awaited))
    for record in (record for record in expired if record.id not in request.awaited):
        tables.advance(record, partial(lifecycle.expire_deferral, now=now, retries=retries_of(spec, record)))
    if request.reclaim and counts[State.RUNNING]:
        for record in tables.earliest(spec.fn.id, State.RUNNING, MAX_BATCH, until=now):
            tables.advance(record, partial(lifecycle.reclaim, now=now))
    if everywhere is not None:
        free_slots = _shared_slots(request, everywhere[State.RUNNING], tables)

    ready, next_retry = due(State.RETRYING, free_slots)  # these are older than any that has had no try
    if counts[State.QUEUED] and len(ready) < free_slots:
        ready += tables.earliest(spec.fn.id, State.QUEUED, free_slots - len(ready))
    requests, claimed = tables.requests(ready), []
    claim = partial(lifecycle.claim, now=now, lease=store.lease)
    for record in (record for record in ready if record.id in requests):
        if record.key:
            tables.advance(record, partial(with_sender, request=requests[record.id]))
        claimed.append(tables.advance(record, claim))
    claimed = list(filter(_is_running, claimed))
    more = now if len(ready) == MAX_BATCH or len(claimed) < len(ready) else math.inf
    return ClaimBatch(claimed, requests, lost, min(next_expiry, next_retry, more))


def _shared_slots(request: ClaimRequest, running: int, tables: QueueTransaction) -> int:
    """Agents keep to the function's limit by counting the calls that are stored as running.

    One that has all of those may claim ahead: it keeps the limit itself, and the others find no room.
    """
    changes = tables.changes.items()
    ended = {key for key, change in changes if _is_running(change.old) and not _is_running(change.new)}
    running -= len(ended)
    room = request.spec.slimfaas.number_parallel_request - running
    if request.ours is None or request.free_slots <= room:
        return min(request.free_slots, room)
    ours = tables.count_running([call_id for call_id in request.ours if call_id not in ended])
    return request.free_slots if ours == running else room


def _record_and_renew(request: ClaimRequest, until: float, tables: QueueTransaction) -> list[Claim]:
    ended, held = [each.call_id for each in request.results], [call_id for call_id, _ in request.held]
    records = tables.find(ended + held + request.delivered)
    for call_id in records.keys() & request.delivered:
        tables.advance(records[call_id], lifecycle.record_delivery)
    for result in request.results:
        if record := records.get(result.call_id):  # unless a callback settled it and it has expired
            tables.advance(record, result.step, result.result)
    for change in tables.changes.values():
        change.by_its_agent = True
    lost = []
    for call_id, claim_number in request.held:
        if record := records.get(call_id):
            record = tables.advance(record, partial(lifecycle.renew, claim_number=claim_number, until=until))
        if not (record and record.claim_number == claim_number and record.state in UNDER_WAY):
            lost.append((call_id, claim_number))
    return lost


def _longest_wait(spec: FunctionSpec, state: State) -> float:
    both = spec.slimfaas.configuration.default_async, spec.slimfaas.configuration.default_publish
    if state is State.RETRYING:
        return max((delay for retries in both for delay in retries.timeout_retries), default=0)
    return max(spec.clocks(both[0]).wait, spec.clocks(both[0]).run)


def _is_running(record: Record | None) -> bool:
    return record is not None and record.state is State.RUNNING
