"""The queue's interface: accept calls, end tries, and list, retry or purge what is stored."""

from collections import Counter
from collections.abc import Callable, Collection, Iterable
from functools import partial

import trio

from agent.dispatch.call import Call
from agent.dispatch.function import Function
from agent.functions.slimfaas_annotations import Retries
from agent.functions.spec import FunctionSpec
from agent.http.messages import HttpError
from agent.observability.log import about, log
from agent.queue import lifecycle
from agent.queue.cleanup import Cleanup
from agent.queue.delivery import DeliveryLoop
from agent.queue.enqueue import Enqueued, EnqueueOptions, Enqueuer
from agent.queue.lifecycle import UNFINISHED, Record, State, Try
from agent.queue.payloads import Result, StoredRequest
from agent.queue.store import QueueStore
from agent.queue.transaction import QueueTransaction, RecordChange
from agent.queue.tries import retries_of
from agent.settings import Limits
from agent.storage.damaged_rows import UNREADABLE, Damage

_AT_A_TIME = 200  # which fit in the room that is kept back on a full disk
_DELIVERY_RECORD_DELAY = 3  # how long another agent may take to record it
_DELETED = "the function was deleted"
_NO_CALLS: Counter[State] = Counter()


class Queue:
    def __init__(self, nursery: trio.Nursery, store: QueueStore, limits: Limits) -> None:
        self._nursery = nursery
        self._store = store
        self._limits = limits
        self._cleanup = Cleanup(store, limits)
        self._enqueuer = Enqueuer(store, limits.max_queue, self._cleanup.discard_body)
        self._loops: dict[str, DeliveryLoop] = {}
        self._running: set[DeliveryLoop] = set()  # one whose function has gone may still have tries to end
        self._deleted: set[str] = set()
        self._draining = False
        store.followers += [self._cleanup.notice, self._notice]

    async def open(self) -> None:
        """Take up what the last run left."""
        await self._store.transact(QueueTransaction.set_invalid_aside)
        await self._store.open()
        if not self._store.lease:
            await self._for_each([State.RUNNING], None, _give_back)
        await self._nursery.start(self._cleanup.run)

    def follow(self, changed: Iterable[Function], removed: Iterable[Function]) -> None:
        """Calls for a function that is not offered wait on disk for its return."""
        for function in removed:
            if loop := self._loops.pop(function.spec.fn.id, None):
                loop.close()
        for function in changed:
            if loop := self._loops.get(function.spec.fn.id):
                loop.resume_now()
            elif not self._draining:
                self._deleted.discard(function.spec.fn.id)
                loop = DeliveryLoop(function, self._store, self._limits.max_result)
                self._loops[function.spec.fn.id] = loop
                self._running.add(loop)
                self._nursery.start_soon(self._run_loop, loop)

    async def _run_loop(self, loop: DeliveryLoop) -> None:
        await loop.run()
        self._running.remove(loop)

    def drain(self) -> None:
        """Start no more tries."""
        self._draining = True
        for loop in self._loops.values():
            loop.close()

    async def wait_drained(self) -> None:
        for loop in list(self._running):
            await loop.stopped.wait()

    async def refresh(self) -> None:
        """Learn what other agents have done to the counts."""
        await self._store.refresh()

    def wake(self, function_id: str, *, check_claims: bool = False) -> None:
        if loop := self._loops.get(function_id):
            loop.refresh(check_claims=check_claims)

    # For callers and functions

    async def accept(self, spec: FunctionSpec, call: Call, options: EnqueueOptions) -> Enqueued:
        enqueued = await self._enqueuer.accept(spec, call, options)
        if spec.fn.id in self._deleted:  # while its body was arriving
            await self.abandon([spec.fn.id])
        return enqueued

    async def report(
        self, spec: FunctionSpec, call_id: str, status: int, result: Result | None, *, late: bool = False
    ) -> None:
        """End the try that is under way for this call of this function, if there is one.

        A failure that is `late` is an earlier try's, and must not end one that is running.
        """
        now = self._store.clock()

        def settle(tables: QueueTransaction) -> None:
            record = tables.find([call_id]).get(call_id)
            if not record or record.function_id != spec.fn.id or not (record.claim_number or record.has_run):
                return
            if not (late and record.state is State.RUNNING and not 200 <= status < 300):
                step = partial(_reported, status, now, retries_of(spec, record))
                tables.advance(record, step, result.encode() if result else None)

        await self._store.transact(settle, durable=True)  # the function will not say it twice

    async def has_run(self, record: Record) -> bool:
        """Whether a replica has ever been given this call."""
        with trio.move_on_after(_DELIVERY_RECORD_DELAY):
            while not record.has_run and record.state is State.RUNNING:
                loop = self._loops.get(record.function_id)
                if loop and (delivered := loop.has_delivered(record)) is not None:
                    return delivered
                await trio.sleep(0.05)
                record = await self.find(record.id) or record
        return record.has_run

    async def find(self, call_id: str) -> Record | None:
        return (await self._store.read(lambda tables: tables.find([call_id]))).get(call_id)

    async def find_short(self, short_id: str) -> Record | None:
        return await self._store.read(lambda tables: tables.by_short_id(short_id))

    async def request(self, record: Record) -> StoredRequest | None:
        return (await self._store.read(lambda tables: tables.requests([record]))).get(record.id)

    async def result(self, call_id: str) -> Result | None:
        data = await self._store.read(lambda tables: tables.result(call_id))
        try:
            return Result.decode(data) if data else None
        except UNREADABLE as error:
            log.error("%s", Damage.of("results", call_id, error))
            raise HttpError(410, "the stored result is damaged") from error

    def state_of(self, record: Record) -> State:
        """To anyone but us, a call that is claimed and has no replica yet is still queued."""
        loop = self._loops.get(record.function_id)
        waits = record.state is State.RUNNING and loop and record.id in loop.unstarted()
        return State.QUEUED if waits else record.state

    def counts(self, function_id: str) -> Counter[State]:
        if not any((stored := self._store.counts.get(function_id, _NO_CALLS)).values()):
            return _NO_CALLS  # as for most functions, at each scrape
        counts = +stored
        if counts[State.RUNNING] and (loop := self._loops.get(function_id)):
            claimed = counts[State.RUNNING]
            waiting = max(min(len(loop.unstarted()), claimed), claimed - loop.most_running)
            counts.update({State.QUEUED: waiting, State.RUNNING: -waiting})
        return counts

    # For the operator

    def function_ids(self) -> list[str]:
        """Of all that have records, be they offered or not."""
        return [function_id for function_id, counts in self._store.counts.items() if counts.total()]

    async def records(self, function_id: str, state: State, most: int) -> list[Record]:
        stored = (State.RUNNING, state) if state is State.QUEUED else (state,)
        found = await self._store.read(
            lambda tables: [record for each in stored for record in tables.earliest(function_id, each, most)]
        )
        return [record for record in found if self.state_of(record) is state][:most]

    async def requeue(self, function_ids: Collection[str], call_id: str | None = None) -> int:
        """Give these functions' dead letters, or just one of them, a new set of tries."""
        return await self._for_each([State.DEAD], function_ids, _requeue, call_id)

    async def purge(self, function_ids: Collection[str], state: State, call_id: str | None = None) -> int:
        total = await self._for_each([state], function_ids, QueueTransaction.remove, call_id)
        if state is State.QUEUED:  # and those that only seem so
            for loop in filter(None, map(self._loops.get, function_ids)):
                waiting = sorted(loop.unstarted() if call_id is None else loop.unstarted() & {call_id})
                for start in range(0, len(waiting), _AT_A_TIME):
                    remove = partial(_remove_claimed, waiting[start : start + _AT_A_TIME])
                    total += await self._store.transact(remove, durable=True)
        return total

    async def abandon(self, function_ids: Collection[str]) -> int:
        """Keep the unfinished calls of deleted functions as dead letters, and say how many there were."""
        gone = [function_id for function_id in function_ids if function_id not in self._loops]
        self._deleted.update(gone)
        dead_letter = partial(lifecycle.dead_letter, now=self._store.clock(), problem=_DELETED)
        await self.refresh()
        count = 0
        # A try that ends meanwhile can move its call to a state that we have passed.
        while any(self._store.counts[function_id][state] for function_id in gone for state in UNFINISHED):
            count += await self._for_each(
                UNFINISHED, gone, lambda tables, record: tables.advance(record, dead_letter)
            )
            gone = [function_id for function_id in gone if function_id in self._deleted]
        if count:
            log.warning("%d calls of what was deleted are kept as dead letters (see `slimfn queue`)", count)
        return count

    async def _for_each(
        self,
        states: Iterable[State],
        function_ids: Collection[str] | None,
        action: Callable[[QueueTransaction, Record], object],
        call_id: str | None = None,
    ) -> int:
        """`action` must take a record out of its state. Many small commits let other calls through."""

        def some(function_id: str, state: State, most: int, tables: QueueTransaction) -> int:
            found = tables.find([call_id]).values() if call_id else tables.earliest(function_id, state, most)
            chosen = [
                record for record in found if (record.function_id, record.state) == (function_id, state)
            ]
            for record in chosen:
                action(tables, record)
            return len(chosen)

        await self.refresh()
        total = 0
        for state in states:
            for function_id in self.function_ids() if function_ids is None else function_ids:
                left = self._store.counts[function_id][state]  # those that come meanwhile could be endless
                while left > 0:
                    work = partial(some, function_id, state, min(left, _AT_A_TIME))
                    count = await self._store.transact(work, durable=True)
                    total, left = total + count, left - count if count else 0
        return total

    def _notice(self, change: RecordChange) -> None:
        record = change.new or change.old
        assert record
        if loop := self._loops.get(record.function_id):
            loop.notice(change)
        if change.new and record.state is State.DEAD and record.problem != _DELETED:
            message = "is a dead letter: %s (see `slimfn queue`)"
            log.warning(message, record.problem, extra=about(record.function, record.id))


def _give_back(tables: QueueTransaction, record: Record) -> None:
    tables.advance(record, partial(lifecycle.give_back, claim_number=record.claim_number))


def _remove_claimed(call_ids: list[str], tables: QueueTransaction) -> int:
    for record in tables.find(call_ids).values():
        if record.state is State.RUNNING:
            tables.remove(record)
    return len(tables.changes)


def _requeue(tables: QueueTransaction, record: Record) -> None:
    tables.advance(record, lifecycle.requeue)


def _reported(status: int, now: float, retries: Retries, record: Record) -> Record:
    message = "" if status < 300 else f"the function reported a failure ({status})"
    ended = Try(record.started_at or now, now, status, message, record.deferred_by)
    return lifecycle.end_try(record, record.claim_number, ended, retries)
