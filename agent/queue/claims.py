"""A courier's one transaction: record the tries that have ended, and claim what there is room for."""

import math
from collections import Counter
from dataclasses import dataclass
from functools import partial

from agent.functions.spec import FunctionSpec
from agent.queue import lifecycle
from agent.queue.idempotency import with_sender
from agent.queue.lifecycle import UNDER_WAY, Record, State
from agent.queue.payloads import StoredRequest
from agent.queue.store import Ledger
from agent.queue.transaction import Book
from agent.queue.tries import Step, retries_of

MOST_PER_ROUND = 128
_CLOCK_SLACK = 60

Claim = tuple[str, int]  # a call's id and turn


@dataclass(frozen=True, slots=True)
class Landing:
    call_id: str
    step: Step
    result: bytes | None


@dataclass(frozen=True, slots=True)
class Orders:
    spec: FunctionSpec
    landings: list[Landing]
    held: list[Claim]  # those to renew
    delivered: list[str]  # those that a replica has, and whose records do not say so yet
    awaited: set[str]  # deferred here, so that our own clock, which cannot jump, ends their wait
    counts: Counter[State]  # these only spare us queries that would find nothing
    room: int
    now: float
    reclaim: bool


@dataclass(frozen=True, slots=True)
class Round:
    claimed: list[Record]
    requests: dict[str, StoredRequest]
    lost: list[Claim]  # of those that were held, the ones that have been ended from elsewhere
    next_due: float


def make_round(ledger: Ledger, orders: Orders, book: Book) -> Round:
    spec, now, room = orders.spec, orders.now, orders.room
    everywhere = ledger.take_turn(book, spec.fn.id)
    counts = orders.counts if everywhere is None else everywhere
    lost = _land_and_renew(orders, now + ledger.lease, book)

    def due(state: State, most: int) -> tuple[list[Record], float]:
        """Those that are due, and when to look again."""
        if not counts[state] or most <= 0:
            return [], math.inf
        found = book.line(spec.fn.id, state, most, until=now)
        if len(found) == most:
            return found, now
        next_due = min((r.due for r in book.line(spec.fn.id, state, 1, after=now)), default=math.inf)
        if next_due > (latest := now + _longest_wait(spec, state)) + _CLOCK_SLACK and next_due < math.inf:
            for record in book.line(spec.fn.id, state, MOST_PER_ROUND, after=latest):
                book.advance(record, partial(lifecycle.wait_no_longer, until=latest))
        return found, next_due

    lapsed, next_lapse = due(State.DEFERRED, MOST_PER_ROUND + len(orders.awaited))
    for record in (record for record in lapsed if record.id not in orders.awaited):
        book.advance(record, partial(lifecycle.lapse, now=now, retries=retries_of(spec, record)))
    if orders.reclaim and counts[State.RUNNING]:
        for record in book.line(spec.fn.id, State.RUNNING, MOST_PER_ROUND, until=now):
            book.advance(record, partial(lifecycle.reclaim, now=now))
    if everywhere is not None:
        ended = sum(_is_running(move.old) and not _is_running(move.new) for move in book.moves.values())
        room = min(room, spec.slimfaas.number_parallel_request - everywhere[State.RUNNING] + ended)

    ready, next_retry = due(State.RETRYING, room)  # these are older than any that has had no try
    if counts[State.QUEUED] and len(ready) < room:
        ready += book.line(spec.fn.id, State.QUEUED, room - len(ready))
    requests, claimed = book.requests(ready), []
    for record in (record for record in ready if record.id in requests):
        book.advance(record, partial(with_sender, request=requests[record.id]))
        claimed.append(book.advance(record, partial(lifecycle.claim, now=now, lease=ledger.lease)))
    claimed = list(filter(_is_running, claimed))
    more = now if len(ready) == MOST_PER_ROUND or len(claimed) < len(ready) else math.inf
    return Round(claimed, requests, lost, min(next_lapse, next_retry, more))


def _land_and_renew(orders: Orders, until: float, book: Book) -> list[Claim]:
    landed, held = [each.call_id for each in orders.landings], [call_id for call_id, _ in orders.held]
    records = book.find(landed + held + orders.delivered)
    for call_id in records.keys() & orders.delivered:
        book.advance(records[call_id], lifecycle.note_delivery)
    for landing in orders.landings:
        if record := records.get(landing.call_id):  # unless a callback settled it and it has expired
            book.advance(record, landing.step, landing.result)
    for move in book.moves.values():
        move.by_its_agent = True
    lost = []
    for call_id, turn in orders.held:
        if record := records.get(call_id):
            record = book.advance(record, partial(lifecycle.renew, turn=turn, until=until))
        if not (record and record.turn == turn and record.state in UNDER_WAY):
            lost.append((call_id, turn))
    return lost


def _longest_wait(spec: FunctionSpec, state: State) -> float:
    both = spec.slimfaas.configuration.default_async, spec.slimfaas.configuration.default_publish
    if state is State.RETRYING:
        return max((delay for retries in both for delay in retries.timeout_retries), default=0)
    return max(spec.clocks(both[0]).wait, spec.clocks(both[0]).run)


def _is_running(record: Record | None) -> bool:
    return record is not None and record.state is State.RUNNING
