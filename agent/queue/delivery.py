"""The loop that delivers one function's queued calls. Each function has its own, so none waits for another.

A round is one transaction: it records the tries that have ended, and claims as many calls as there
is room for. Between rounds the courier sleeps until something changes or falls due.
"""

import math
from functools import partial

import trio

from agent.dispatch.function import Function
from agent.errors import StorageUnavailable
from agent.observability.log import about, log
from agent.queue.claims import MOST_PER_ROUND, Landing, Orders, make_round
from agent.queue.lifecycle import AWAITING, UNDER_WAY, Record, State
from agent.queue.payloads import StoredRequest
from agent.queue.store import Ledger
from agent.queue.transaction import Move
from agent.queue.tries import Flight
from agent.tasks import Alarm

_AFTER_TROUBLE = 1
_LONGEST_SLEEP = 15  # what is due is due by the wall clock, which can jump
_FIRST_PAUSE, _LONGEST_PAUSE = 0.5, 8  # after a fault of the platform's
_QUICK_TRY = (
    0.05  # one that lasts longer is noted in its record, for a callback that comes elsewhere or later
)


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
        self._delivered: dict[str, float] = {}  # running calls that are yet to be noted, and by when
        self._pause = 0.0  # until a try counts again, one call at a time is claimed, with pauses between
        self._paused_until = -math.inf
        self._alarm = Alarm()
        self._closed = self._in_trouble = False

    def unstarted(self) -> set[str]:
        """The calls that are claimed, but still wait for a replica."""
        return {flight.record.id for flight in self._flights.values() if not flight.started}

    def has_delivered(self, record: Record) -> bool | None:
        """Whether a replica has the try that is under way. None unless that try is ours."""
        flight = self._flights.get((record.id, record.turn))
        return flight.started if flight else None

    def notice(self, move: Move) -> None:
        old, state = move.old, move.new and move.new.state
        if old and state not in UNDER_WAY and (flight := self._flights.get((old.id, old.turn))):
            flight.settled.set()
        if state in AWAITING or state is State.DEFERRED:
            self._alarm.ring()

    def refresh(self, *, check_claims: bool = False) -> None:
        """Another agent has changed its records."""
        if check_claims and self._flights:
            self._check_at = -math.inf
        self._alarm.ring()

    def start_afresh(self) -> None:
        """The function has changed, which may have mended it."""
        self._paused_until = -math.inf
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
        now = trio.current_time()
        if now < self._paused_until:
            self._alarm.ring_by(self._paused_until)
            most = 0
        elif self._pause and not any(flight.started for flight in self._flights.values()):
            most = min(most, 1)
        room = int(min(most - self._open, MOST_PER_ROUND))
        held = list(self._flights) if now >= self._check_at else []
        delivered = [call_id for call_id, due in self._delivered.items() if due <= now]
        self._alarm.ring_by(min((due for due in self._delivered.values() if due > now), default=math.inf))
        may_be_work = ledger.lease or any(map(counts.get, AWAITING))  # shared counts can be behind
        others_run = counts[State.RUNNING] > self._open + len(landings)
        to_record = landings or held or delivered
        if not (to_record or others_run or counts[State.DEFERRED] or (room > 0 and may_be_work)):
            if self._flights:
                self._alarm.ring_by(self._check_at)  # an alarm that rings early forgets its later time
            return
        awaited = {flight.record.id for flight in self._flights.values() if flight.deferred}
        orders = Orders(
            spec, landings, held, delivered, awaited, counts, room, ledger.clock(), ledger.may_reclaim
        )
        checked_at, self._check_at = self._check_at, math.inf if held else self._check_at
        try:
            done = await ledger.transact(partial(make_round, ledger, orders), durable=bool(ledger.lease))
        except StorageUnavailable:
            self._check_at = min(self._check_at, checked_at)
            raise
        del self._landings[: len(landings)]
        for call_id in delivered:
            self._delivered.pop(call_id, None)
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

    async def _fly(
        self, record: Record, request: StoredRequest, *, task_status: trio.TaskStatus[None]
    ) -> None:
        key = record.id, record.turn
        flight = self._flights[key] = Flight(self.function, record, self._ledger, self._max_result)
        flight.recalled, flight.share.on_replica = self._closed, partial(self._on_replica, record)
        self._open += 1
        task_status.started()
        try:
            step = await flight.fly(request)
            result, flight.result = flight.result, None
            self._landings.append(Landing(record.id, step, result.encode() if result else None))
            self._open -= 1
            if flight.platform_fault:
                self._back_off(flight.platform_fault)
            elif flight.started:
                self._pause = 0
                self._delivered.pop(record.id, None)  # the step itself says that it has run
            self._alarm.ring()
            if flight.deferred:  # the replica may be at work on it, so it must stay
                with trio.move_on_at(flight.share.since + flight.patience):
                    await flight.settled.wait()
        finally:
            self.function.pool.drop(flight.share)
            del self._flights[key]
            if flight.deferred:
                self._alarm.ring()

    def _on_replica(self, record: Record) -> None:
        if self._pause or not record.has_run:
            self._delivered[record.id] = due = trio.current_time() + _QUICK_TRY
            self._alarm.ring_by(due)

    def _back_off(self, fault: str) -> None:
        if trio.current_time() < self._paused_until:  # tries that failed side by side count as one
            return
        if not self._pause:
            log.warning(
                "queued calls wait, and lose no try: %s", fault, extra=about(self.function.spec.label)
            )
        self._pause = min(2 * self._pause or _FIRST_PAUSE, _LONGEST_PAUSE)
        self._paused_until = trio.current_time() + self._pause
