"""The loop that delivers one function's queued calls. Each function has its own, so none waits for another.

A round is one transaction: it records the tries that have ended, and claims as many calls as there
is room for. Between rounds the courier sleeps until something changes or falls due.
"""

import math
from functools import partial

import trio

from agent.dispatch.function import Function
from agent.log import about, log
from agent.queue.book import Move
from agent.queue.flight import Flight
from agent.queue.ledger import Ledger
from agent.queue.lifecycle import AWAITING, UNDER_WAY, Record, State
from agent.queue.rounds import MOST_PER_ROUND, Landing, Orders, make_round
from agent.storage.database import StorageUnavailable
from agent.tasks import Alarm

_AFTER_TROUBLE = 1
_LONGEST_SLEEP = 60  # what is due is due by the wall clock, which can jump


class Courier:
    def __init__(self, function: Function, ledger: Ledger, max_result: int) -> None:
        self.function = function
        self.stopped = trio.Event()
        self._ledger = ledger
        self._max_result = max_result
        self._flights: dict[tuple[str, int], Flight] = {}  # by id and turn
        self._open = 0  # flights that have not landed; a deferred one has
        self._landings: list[Landing] = []
        self._check_at = math.inf  # when to renew our leases, and see that our claims still stand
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

    def refresh(self, *, check_claims: bool = False) -> None:
        """The function's settings may have changed, or another agent has changed its records."""
        if check_claims and self._flights:
            self._check_at = -math.inf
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
                    if self._closed and not self._open and self._ledger.lease:
                        break  # the leases run out, and another agent takes these calls up
                    await trio.sleep(_AFTER_TROUBLE)
                    continue
                self._in_trouble = False
                if self._closed and not self._open and not self._landings:
                    break
                await self._alarm.wait()
            flights.cancel_scope.cancel()
        self.stopped.set()

    async def _make_round(self, flights: trio.Nursery) -> None:
        spec, ledger, landings = self.function.spec, self._ledger, list(self._landings)
        counts = +ledger.counts[spec.fn.id]
        most = 0 if self._closed else min(spec.slimfaas.number_parallel_request, ledger.quota(self.function))
        room = int(min(most - self._open, MOST_PER_ROUND))
        held = list(self._flights) if trio.current_time() >= self._check_at else []
        may_be_work = ledger.lease or any(map(counts.get, AWAITING))  # shared counts can be behind
        others_run = counts[State.RUNNING] > self._open + len(landings)
        if not (landings or held or others_run or counts[State.DEFERRED] or (room > 0 and may_be_work)):
            if self._flights:
                self._alarm.ring_by(self._check_at)  # an alarm that rings early forgets its later time
            return
        orders = Orders(spec, landings, held, counts, room, ledger.clock(), ledger.may_reclaim)
        checked_at, self._check_at = self._check_at, math.inf if held else self._check_at
        try:
            done = await ledger.transact(partial(make_round, ledger, orders), durable=bool(ledger.lease))
        except StorageUnavailable:
            self._check_at = min(self._check_at, checked_at)
            raise
        del self._landings[: len(landings)]
        for flight in filter(None, map(self._flights.get, done.lost)):
            flight.settled.set()
        for record in done.claimed:
            await flights.start(self._fly, record, done.requests[record.id])  # so they line up in order
        if ledger.lease and self._flights:
            self._check_at = min(self._check_at, trio.current_time() + ledger.lease / 4)
            self._alarm.ring_by(self._check_at)
        else:
            self._check_at = math.inf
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
            self._landings.append(Landing(record.id, step, result.encode() if result else None))
            self._open -= 1
            self._alarm.ring()
            if flight.deferred:  # the replica may be at work on it, so it must stay
                with trio.move_on_at(flight.share.since + flight.patience):
                    await flight.settled.wait()
        finally:
            self.function.pool.drop(flight.share)
            del self._flights[key]
