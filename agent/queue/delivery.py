"""The loop that delivers one function's queued calls. Each function has its own, so none waits for another.

In one transaction it records the tries that have ended, and claims as many calls as there
is room for. Then it sleeps until something changes or falls due. Quick calls are also claimed
ahead, so that one transaction serves many, and each begins as soon as another ends.
"""

import math
from functools import partial

import trio

from agent.dispatch.function import Function
from agent.errors import StorageUnavailable
from agent.observability.log import about, log
from agent.queue import lifecycle
from agent.queue.claimed_calls import PATIENCE, ClaimedCalls
from agent.queue.claims import MAX_BATCH, ClaimBatch, ClaimRequest, TryResult, claim_batch
from agent.queue.lifecycle import AWAITING, UNDER_WAY, Record, State
from agent.queue.store import QueueStore
from agent.queue.transaction import RecordChange
from agent.queue.tries import ActiveTry
from agent.settings import MIB
from agent.tasks import Alarm

_RETRY_DELAY = 1
_LONGEST_SLEEP = 15  # what is due is due by the wall clock, which can jump
_FIRST_PAUSE, _LONGEST_PAUSE = 0.5, 8  # after a fault of the platform's
_QUICK_TRY = 0.05  # a longer one is stored as delivered, for a callback that comes elsewhere or later
_COMMIT_INTERVAL = 0.05  # the longest that outcomes gather, while plenty of calls are claimed ahead
_MOST_UNRECORDED = 4 * MIB  # of results. Beyond it, no try begins.


class DeliveryLoop:
    def __init__(self, function: Function, store: QueueStore, max_result: int) -> None:
        self.function = function
        self.stopped = trio.Event()
        self._store = store
        self._max_result = max_result
        self._tries: dict[tuple[str, int], ActiveTry] = {}  # by id and turn
        self._claimed = ClaimedCalls()
        self._open = 0  # tries that have begun and have no response yet; a deferred one has
        self._most_open = 0
        self._results: list[TryResult] = []
        self._unrecorded = 0  # their size
        self._returned: list[TryResult] = []  # claims that we give up without a try
        self._plenty = math.inf  # with more calls claimed than this, a transaction can wait
        self._commit_at = -math.inf  # until then
        self._check_at = math.inf  # when to renew our leases, and see that our claims still stand
        self._delivered: dict[
            str, float
        ] = {}  # running calls that are yet to be recorded as such, and by when
        self._pause = 0.0  # until a try counts again, one call at a time is claimed, with pauses between
        self._paused_until = -math.inf
        self._alarm = Alarm()
        self._closed = self._failing = False

    @property
    def most_running(self) -> int:
        """Any more that are stored as running are claimed ahead, or wait to be recorded."""
        return max(self._open, self.function.spec.slimfaas.number_parallel_request)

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
        self._return_claimed()  # they have its old settings
        self._alarm.ring()

    def close(self) -> None:
        """Make `run` return once the running tries have ended. Deferred calls are left on record."""
        self._closed = True
        for active in self._tries.values():
            active.cancelled = True
        self._return_claimed()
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
                    self._return_claimed()  # their outcomes could not be recorded
                    if self._closed and not self._open and self._store.lease:
                        break  # the leases run out, and another agent takes these calls up
                    await trio.sleep(_RETRY_DELAY)
                    continue
                self._failing = False
                if self._closed and not (self._open or self._results or self._returned):
                    break
                await self._alarm.wait()
            tries.cancel_scope.cancel()
        self.stopped.set()

    async def _claim(self, tries: trio.Nursery) -> None:
        store, now = self._store, trio.current_time()
        if self._claimed.is_stale(store.clock()):
            self._return_claimed()
        if len(self._claimed) > self._plenty and now < self._commit_at:
            self._alarm.ring_by(self._commit_at)
            return
        if request := self._next_request(now):
            await self._commit(request, now)
        self._start_tries(tries)
        if self._claimed:
            self._alarm.ring_by(trio.current_time() + PATIENCE)
        if self._tries:
            self._alarm.ring_by(self._check_at)  # an alarm that rings early forgets its later time

    def _next_request(self, now: float) -> ClaimRequest | None:
        """None if a transaction would have nothing to do."""
        spec, store = self.function.spec, self._store
        most = self._most_open = self._limit(now)
        # An agent with room for less than the function's limit leaves the other calls to other agents.
        may_claim_ahead = most == spec.slimfaas.number_parallel_request and not self._pause
        ahead = self._claimed.wanted_ahead(now) if may_claim_ahead else 0
        self._plenty = ahead / 2 if ahead else math.inf
        holding = self._open + len(self._claimed)
        # A transaction does not see the calls that it puts back, so it would claim later ones before them.
        free_slots = 0 if self._returned else min(most + ahead - holding, MAX_BATCH)

        results, counts = self._results + self._returned, +store.counts[spec.fn.id]
        held = list(self._tries) if now >= self._check_at else []
        delivered = [call_id for call_id, due in self._delivered.items() if due <= now]
        self._alarm.ring_by(min((due for due in self._delivered.values() if due > now), default=math.inf))
        may_be_work = store.lease or any(map(counts.get, AWAITING))  # shared counts can be behind
        others_run = counts[State.RUNNING] > holding + len(results)
        to_record = results or held or delivered
        if not (to_record or others_run or counts[State.DEFERRED] or (free_slots > 0 and may_be_work)):
            return None
        awaited = {active.record.id for active in self._tries.values() if active.deferred}
        ours = [call_id for call_id, _ in self._tries] if ahead else None
        return ClaimRequest(
            spec,
            results,
            held,
            delivered,
            awaited,
            ours,
            counts,
            free_slots,
            store.clock(),
            store.may_reclaim,
        )

    def _limit(self, now: float) -> int:
        """How many tries may be open."""
        if self._closed:
            return 0
        if now < self._paused_until:
            self._alarm.ring_by(self._paused_until)
            return 0
        most = int(min(self.function.spec.slimfaas.number_parallel_request, self._store.quota(self.function)))
        if self._pause and not any(active.started for active in self._tries.values()):
            return min(most, 1)
        return most

    async def _commit(self, request: ClaimRequest, now: float) -> None:
        store = self._store
        ended, size, returned = len(self._results), self._unrecorded, len(self._returned)
        checked_at, self._check_at = self._check_at, math.inf if request.held else self._check_at
        self._commit_at = now + _COMMIT_INTERVAL
        try:
            done = await store.transact(partial(claim_batch, store, request), durable=bool(store.lease))
        except StorageUnavailable:
            self._check_at = min(self._check_at, checked_at)
            raise
        del self._results[:ended], self._returned[:returned]
        self._unrecorded -= size
        for call_id in request.delivered:
            self._delivered.pop(call_id, None)
        for active in filter(None, map(self._tries.get, done.lost)):
            active.settled.set()
        self._hold(done)
        if store.lease and self._tries:
            self._check_at = min(self._check_at, trio.current_time() + store.lease / 4)
        else:
            self._check_at = math.inf
        if returned:
            self._alarm.ring()  # it claimed nothing
        elif done.next_due < math.inf:
            self._alarm.ring_by(trio.current_time() + min(done.next_due - store.clock(), _LONGEST_SLEEP))

    def _hold(self, batch: ClaimBatch) -> None:
        tries = [
            ActiveTry(self.function, record, batch.requests[record.id], self._store, self._max_result)
            for record in batch.claimed
        ]
        self._tries.update((active.claim, active) for active in tries)
        self._claimed.add(tries, self._store.clock())
        if self._closed or self._returned or trio.current_time() < self._paused_until:  # since it began
            self._return_claimed()

    def _return_claimed(self) -> None:
        while self._claimed:
            active = self._claimed.take()
            record = self._tries.pop(active.claim).record
            step = partial(lifecycle.give_back, claim_number=record.claim_number, problem=record.problem)
            self._returned.append(TryResult(record.id, step, None))
            self._alarm.ring()

    def _start_tries(self, tries: trio.Nursery) -> None:
        for _ in range(min(len(self._claimed), self._most_open - self._open)):
            tries.start_soon(self._run_tries, tries)

    async def _run_tries(self, tries: trio.Nursery) -> None:
        """One after another. Nothing is awaited between taking a call and its joining the pool's line."""
        while self._claimed and self._open < self._most_open and self._unrecorded <= _MOST_UNRECORDED:
            if self._claimed.is_stale(self._store.clock()):  # after a standstill, another agent may have it
                self._return_claimed()
                return
            active = self._claimed.take()
            try:
                if active.settled.is_set():  # as by a purge
                    self._alarm.ring()
                    continue
                await self._run_try(active)
                if active.deferred:  # the replica may be at work on it, so it must stay
                    self._start_tries(tries)
                    with trio.move_on_at(active.share.since + active.patience):
                        await active.settled.wait()
            finally:
                self.function.pool.drop(active.share)
                del self._tries[active.claim]
                if active.deferred:
                    self._alarm.ring()

    async def _run_try(self, active: ActiveTry) -> None:
        record = active.record
        active.share.on_replica = partial(self._on_replica, record)
        self._open += 1
        step = await active.run()
        self._open -= 1
        result, active.result = active.result.encode() if active.result else None, None
        self._results.append(TryResult(record.id, step, result))
        self._unrecorded += len(result or b"")
        if active.platform_fault:
            self._back_off(active.platform_fault)
            self._return_claimed()  # or they would overtake this one
        elif active.started:
            self._pause = 0
            self._delivered.pop(record.id, None)  # the step itself says that it has run
            if (now := trio.current_time()) < active.share.since + _QUICK_TRY:
                self._claimed.count_quick_try(now)
        if self._unrecorded > _MOST_UNRECORDED / 2:
            self._commit_at = -math.inf
        self._alarm.ring_by(self._commit_at if len(self._claimed) > self._plenty else -math.inf)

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
