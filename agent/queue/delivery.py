"""The loop that delivers one function's queued calls. Each function has its own, so none waits for another.

In one transaction it records the tries that have ended, and claims as many calls as there
is room for. Then it sleeps until something changes or falls due.
"""

import math
from functools import partial

import trio

from agent.dispatch.function import Function
from agent.errors import StorageUnavailable
from agent.observability.log import about, log
from agent.queue.claims import MAX_BATCH, ClaimRequest, TryResult, claim_batch
from agent.queue.lifecycle import AWAITING, UNDER_WAY, Record, State
from agent.queue.payloads import StoredRequest
from agent.queue.store import QueueStore
from agent.queue.transaction import RecordChange
from agent.queue.tries import ActiveTry
from agent.tasks import Alarm

_RETRY_DELAY = 1
_LONGEST_SLEEP = 15  # what is due is due by the wall clock, which can jump
_FIRST_PAUSE, _LONGEST_PAUSE = 0.5, 8  # after a fault of the platform's
_QUICK_TRY = 0.05  # a longer one is stored as delivered, for a callback that comes elsewhere or later


class DeliveryLoop:
    def __init__(self, function: Function, store: QueueStore, max_result: int) -> None:
        self.function = function
        self.stopped = trio.Event()
        self._store = store
        self._max_result = max_result
        self._tries: dict[tuple[str, int], ActiveTry] = {}  # by id and turn
        self._open = 0  # tries that have no response yet; a deferred one has
        self._results: list[TryResult] = []
        self._check_at = math.inf  # when to renew our leases, and see that our claims still stand
        self._delivered: dict[
            str, float
        ] = {}  # running calls that are yet to be recorded as such, and by when
        self._pause = 0.0  # until a try counts again, one call at a time is claimed, with pauses between
        self._paused_until = -math.inf
        self._alarm = Alarm()
        self._closed = self._failing = False

    def unstarted(self) -> set[str]:
        """The calls that are claimed, but still wait for a replica."""
        return {active.record.id for active in self._tries.values() if not active.started}

    def has_delivered(self, record: Record) -> bool | None:
        """Whether a replica has the try that is under way. None unless that try is ours."""
        active = self._tries.get((record.id, record.claim_number))
        return active.started if active else None

    def notice(self, change: RecordChange) -> None:
        old, state = change.old, change.new and change.new.state
        if old and state not in UNDER_WAY and (active := self._tries.get((old.id, old.claim_number))):
            active.settled.set()
        if state in AWAITING or state is State.DEFERRED:
            self._alarm.ring()

    def refresh(self, *, check_claims: bool = False) -> None:
        """Another agent has changed its records."""
        if check_claims and self._tries:
            self._check_at = -math.inf
        self._alarm.ring()

    def resume_now(self) -> None:
        """The function has changed, which may have mended it."""
        self._paused_until = -math.inf
        self._alarm.ring()

    def close(self) -> None:
        """Make `run` return once the running tries have ended. Deferred calls are left on record."""
        self._closed = True
        for active in self._tries.values():
            active.cancelled = True
        self._alarm.ring()

    async def run(self) -> None:
        async with trio.open_nursery() as tries:
            while True:
                try:
                    await self._claim(tries)
                except StorageUnavailable as error:
                    if not self._failing:
                        log.error("queued calls must wait: %s", error, extra=about(self.function.spec.label))
                    self._failing = True
                    if self._closed and not self._open and self._store.lease:
                        break  # the leases run out, and another agent takes these calls up
                    await trio.sleep(_RETRY_DELAY)
                    continue
                self._failing = False
                if self._closed and not self._open and not self._results:
                    break
                await self._alarm.wait()
            tries.cancel_scope.cancel()
        self.stopped.set()

    async def _claim(self, tries: trio.Nursery) -> None:
        spec, store, results = self.function.spec, self._store, list(self._results)
        counts = +store.counts[spec.fn.id]
        most = 0 if self._closed else min(spec.slimfaas.number_parallel_request, store.quota(self.function))
        now = trio.current_time()
        if now < self._paused_until:
            self._alarm.ring_by(self._paused_until)
            most = 0
        elif self._pause and not any(active.started for active in self._tries.values()):
            most = min(most, 1)
        free_slots = int(min(most - self._open, MAX_BATCH))
        held = list(self._tries) if now >= self._check_at else []
        delivered = [call_id for call_id, due in self._delivered.items() if due <= now]
        self._alarm.ring_by(min((due for due in self._delivered.values() if due > now), default=math.inf))
        may_be_work = store.lease or any(map(counts.get, AWAITING))  # shared counts can be behind
        others_run = counts[State.RUNNING] > self._open + len(results)
        to_record = results or held or delivered
        if not (to_record or others_run or counts[State.DEFERRED] or (free_slots > 0 and may_be_work)):
            if self._tries:
                self._alarm.ring_by(self._check_at)  # an alarm that rings early forgets its later time
            return
        awaited = {active.record.id for active in self._tries.values() if active.deferred}
        request = ClaimRequest(
            spec, results, held, delivered, awaited, counts, free_slots, store.clock(), store.may_reclaim
        )
        checked_at, self._check_at = self._check_at, math.inf if held else self._check_at
        try:
            done = await store.transact(partial(claim_batch, store, request), durable=bool(store.lease))
        except StorageUnavailable:
            self._check_at = min(self._check_at, checked_at)
            raise
        del self._results[: len(results)]
        for call_id in delivered:
            self._delivered.pop(call_id, None)
        for active in filter(None, map(self._tries.get, done.lost)):
            active.settled.set()
        for record in done.claimed:
            await tries.start(self._run_try, record, done.requests[record.id])  # so they line up in order
        if store.lease and self._tries:
            self._check_at = min(self._check_at, trio.current_time() + store.lease / 4)
            self._alarm.ring_by(self._check_at)
        else:
            self._check_at = math.inf
        if done.next_due < math.inf:
            self._alarm.ring_by(
                trio.current_time() + min(done.next_due - self._store.clock(), _LONGEST_SLEEP)
            )

    async def _run_try(
        self, record: Record, request: StoredRequest, *, task_status: trio.TaskStatus[None]
    ) -> None:
        key = record.id, record.claim_number
        active = self._tries[key] = ActiveTry(self.function, record, self._store, self._max_result)
        active.cancelled, active.share.on_replica = self._closed, partial(self._on_replica, record)
        self._open += 1
        task_status.started()
        try:
            step = await active.run(request)
            result, active.result = active.result, None
            self._results.append(TryResult(record.id, step, result.encode() if result else None))
            self._open -= 1
            if active.platform_fault:
                self._back_off(active.platform_fault)
            elif active.started:
                self._pause = 0
                self._delivered.pop(record.id, None)  # the step itself says that it has run
            self._alarm.ring()
            if active.deferred:  # the replica may be at work on it, so it must stay
                with trio.move_on_at(active.share.since + active.patience):
                    await active.settled.wait()
        finally:
            self.function.pool.drop(active.share)
            del self._tries[key]
            if active.deferred:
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
