"""The loop that delivers one function's queued calls. Each function has its own, so none waits for another.

A round is one transaction: it records the tries that have ended, and claims as many calls as there
is room for. Between rounds the courier sleeps until something changes or falls due.
"""

import math
from collections import Counter
from dataclasses import dataclass
from functools import partial

import trio

from agent.dispatch.function import Function
from agent.functions.spec import FunctionSpec
from agent.log import about, log
from agent.queue import lifecycle
from agent.queue.book import Book, Move
from agent.queue.flight import Flight, Step, retries_of
from agent.queue.ledger import Ledger
from agent.queue.lifecycle import AWAITING, UNDER_WAY, Record, State
from agent.storage.database import StorageUnavailable
from agent.tasks import Alarm

_MOST_PER_ROUND = 128
_AFTER_TROUBLE = 1
_LONGEST_SLEEP = 60  # what is due is due by the wall clock, which can jump


@dataclass(frozen=True, slots=True)
class _Landing:
    call_id: str
    step: Step
    result: bytes | None


@dataclass(frozen=True, slots=True)
class _Round:
    claimed: list[Record]
    requests: dict[str, bytes]
    next_due: float


class Courier:
    def __init__(self, function: Function, ledger: Ledger, max_result: int) -> None:
        self.function = function
        self.stopped = trio.Event()
        self._ledger = ledger
        self._max_result = max_result
        self._flights: dict[tuple[str, int], Flight] = {}  # by id and turn
        self._open = 0  # flights that have not landed; a deferred one has
        self._landings: list[_Landing] = []
        self._alarm = Alarm()
        self._closed = self._in_trouble = False

    def unstarted(self) -> set[str]:
        """The calls that are claimed, but still wait for a replica."""
        return {flight.record.id for flight in self._flights.values() if not flight.started}

    def notice(self, move: Move) -> None:
        old, state = move.old, move.new and move.new.state
        if old and state not in UNDER_WAY and (flight := self._flights.get((old.id, old.turn))):
            flight.settled.set()
        if state in AWAITING or state is State.DEFERRED:
            self._alarm.ring()

    def refresh(self) -> None:
        """The function's settings may have changed."""
        self._alarm.ring()

    def close(self) -> None:
        """Make `run` return once the running tries have ended. Deferred calls are left on record."""
        self._closed = True
        for flight in self._flights.values():
            flight.recalled = True
        self._alarm.ring()

    async def run(self) -> None:
        async with trio.open_nursery() as flights:
            while True:
                try:
                    await self._make_round(flights)
                except StorageUnavailable as error:
                    if not self._in_trouble:
                        log.error("queued calls must wait: %s", error, extra=about(self.function.spec.label))
                    self._in_trouble = True
                    await trio.sleep(_AFTER_TROUBLE)
                    continue
                self._in_trouble = False
                if self._closed and not self._open and not self._landings:
                    break
                await self._alarm.wait()
            flights.cancel_scope.cancel()
        self.stopped.set()

    async def _make_round(self, flights: trio.Nursery) -> None:
        spec, landings = self.function.spec, list(self._landings)
        counts = +self._ledger.counts[spec.fn.id]
        room = 0 if self._closed else min(spec.slimfaas.number_parallel_request - self._open, _MOST_PER_ROUND)
        if not (landings or counts[State.DEFERRED] or (room > 0 and any(map(counts.get, AWAITING)))):
            return
        now = self._ledger.clock()
        done = await self._ledger.transact(partial(_round, spec, landings, counts, room, now))
        del self._landings[: len(landings)]
        for record in done.claimed:
            await flights.start(self._fly, record, done.requests[record.id])  # so they line up in order
        if done.next_due < math.inf:
            self._alarm.ring_by(
                trio.current_time() + min(done.next_due - self._ledger.clock(), _LONGEST_SLEEP)
            )

    async def _fly(self, record: Record, request: bytes, *, task_status: trio.TaskStatus[None]) -> None:
        key = record.id, record.turn
        flight = self._flights[key] = Flight(self.function, record, self._ledger, self._max_result)
        flight.recalled = self._closed
        self._open += 1
        task_status.started()
        try:
            step = await flight.fly(request)
            result, flight.result = flight.result, None
            self._landings.append(_Landing(record.id, step, result.encode() if result else None))
            self._open -= 1
            self._alarm.ring()
            if flight.deferred:  # the replica may be at work on it, so it must stay
                with trio.move_on_at(flight.share.since + flight.patience):
                    await flight.settled.wait()
        finally:
            self.function.pool.drop(flight.share)
            del self._flights[key]


def _round(
    spec: FunctionSpec, landings: list[_Landing], counts: Counter[State], room: int, now: float, book: Book
) -> _Round:
    """`counts` only spares us queries that would find nothing."""
    records = book.find([landing.call_id for landing in landings])
    for landing in landings:
        if record := records.get(landing.call_id):  # unless a callback settled it and it has expired
            book.advance(record, landing.step, landing.result)

    def due(state: State, most: int) -> tuple[list[Record], float]:
        """Those that are due, and when to look again."""
        if not counts[state] or most <= 0:
            return [], math.inf
        found = book.line(spec.fn.id, state, most, until=now)
        if len(found) == most:
            return found, now
        return found, min((r.due for r in book.line(spec.fn.id, state, 1, after=now)), default=math.inf)

    lapsed, next_lapse = due(State.DEFERRED, _MOST_PER_ROUND)
    for record in lapsed:
        book.advance(record, partial(lifecycle.lapse, now=now, retries=retries_of(spec, record)))

    ready, next_retry = due(State.RETRYING, room)  # these are older than any that has had no try
    if counts[State.QUEUED] and len(ready) < room:
        ready += book.line(spec.fn.id, State.QUEUED, room - len(ready))
    claimed = [book.advance(record, partial(lifecycle.claim, now=now)) for record in ready]
    claimed = [record for record in claimed if record.state is State.RUNNING]
    more = now if len(ready) == _MOST_PER_ROUND or len(claimed) < len(ready) else math.inf
    return _Round(
        claimed, book.requests([record.id for record in claimed]), min(next_lapse, next_retry, more)
    )
