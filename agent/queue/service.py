"""The queue as the rest of the agent sees it."""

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
from agent.queue.cleanup import Janitor
from agent.queue.delivery import Courier
from agent.queue.enqueue import Intake, Receipt, Terms
from agent.queue.lifecycle import UNFINISHED, Record, State, Try
from agent.queue.payloads import Result, StoredRequest
from agent.queue.store import Ledger
from agent.queue.transaction import Book, Move
from agent.queue.tries import retries_of
from agent.settings import Limits
from agent.storage.damaged_rows import UNREADABLE, Damage

_AT_A_TIME = 200  # which fit in the room that is kept back on a full disk
_NEWS_OF_DELIVERY = 3  # how long another agent may take to note it
_DELETED = "the function was deleted"
_NO_CALLS: Counter[State] = Counter()


class Queue:
    def __init__(self, nursery: trio.Nursery, ledger: Ledger, limits: Limits) -> None:
        self._nursery = nursery
        self._ledger = ledger
        self._limits = limits
        self._janitor = Janitor(ledger, limits)
        self._intake = Intake(ledger, limits.max_queue, self._janitor.discard_body)
        self._couriers: dict[str, Courier] = {}
        self._at_work: set[Courier] = set()  # one whose function has gone may still have tries to end
        self._deleted: set[str] = set()
        self._draining = False
        ledger.followers += [self._janitor.notice, self._notice]

    async def open(self) -> None:
        """Take up what the last run left."""
        await self._ledger.transact(Book.set_misfiled_aside)
        await self._ledger.open()
        if not self._ledger.lease:
            await self._for_each([State.RUNNING], None, _give_back)
        await self._nursery.start(self._janitor.run)

    def follow(self, changed: Iterable[Function], removed: Iterable[Function]) -> None:
        """Calls for a function that is not offered wait on disk for its return."""
        for function in removed:
            if courier := self._couriers.pop(function.spec.fn.id, None):
                courier.close()
        for function in changed:
            if courier := self._couriers.get(function.spec.fn.id):
                courier.start_afresh()
            elif not self._draining:
                self._deleted.discard(function.spec.fn.id)
                courier = Courier(function, self._ledger, self._limits.max_result)
                self._couriers[function.spec.fn.id] = courier
                self._at_work.add(courier)
                self._nursery.start_soon(self._employ, courier)

    async def _employ(self, courier: Courier) -> None:
        await courier.run()
        self._at_work.remove(courier)

    def drain(self) -> None:
        """Start no more tries."""
        self._draining = True
        for courier in self._couriers.values():
            courier.close()

    async def wait_drained(self) -> None:
        for courier in list(self._at_work):
            await courier.stopped.wait()

    async def refresh(self) -> None:
        """Learn what other agents have done to the counts."""
        await self._ledger.refresh()

    def look_again(self, function_id: str, *, check_claims: bool = False) -> None:
        if courier := self._couriers.get(function_id):
            courier.refresh(check_claims=check_claims)

    # For callers and functions

    async def accept(self, spec: FunctionSpec, call: Call, terms: Terms) -> Receipt:
        receipt = await self._intake.accept(spec, call, terms)
        if spec.fn.id in self._deleted:  # while its body was arriving
            await self.abandon([spec.fn.id])
        return receipt

    async def report(
        self, spec: FunctionSpec, call_id: str, status: int, result: Result | None, *, late: bool = False
    ) -> None:
        """End the try that is under way for this call of this function, if there is one.

        A failure that is `late` is an earlier try's, and must not end one that is running.
        """
        now = self._ledger.clock()

        def settle(book: Book) -> None:
            record = book.find([call_id]).get(call_id)
            if not record or record.function_id != spec.fn.id or not (record.turn or record.has_run):
                return
            if not (late and record.state is State.RUNNING and not 200 <= status < 300):
                step = partial(_reported, status, now, retries_of(spec, record))
                book.advance(record, step, result.encode() if result else None)

        await self._ledger.transact(settle, durable=True)  # the function will not say it twice

    async def has_run(self, record: Record) -> bool:
        """Whether a replica has ever been given this call."""
        with trio.move_on_after(_NEWS_OF_DELIVERY):
            while not record.has_run and record.state is State.RUNNING:
                courier = self._couriers.get(record.function_id)
                if courier and (delivered := courier.has_delivered(record)) is not None:
                    return delivered
                await trio.sleep(0.05)
                record = await self.find(record.id) or record
        return record.has_run

    async def find(self, call_id: str) -> Record | None:
        return (await self._ledger.look(lambda book: book.find([call_id]))).get(call_id)

    async def find_short(self, short_id: str) -> Record | None:
        return await self._ledger.look(lambda book: book.by_short_id(short_id))

    async def request(self, record: Record) -> StoredRequest | None:
        return (await self._ledger.look(lambda book: book.requests([record]))).get(record.id)

    async def result(self, call_id: str) -> Result | None:
        data = await self._ledger.look(lambda book: book.result(call_id))
        try:
            return Result.decode(data) if data else None
        except UNREADABLE as error:
            log.error("%s", Damage.of("results", call_id, error))
            raise HttpError(410, "the stored result is damaged") from error

    def state_of(self, record: Record) -> State:
        """To anyone but us, a call that is claimed and has no replica yet is still queued."""
        courier = self._couriers.get(record.function_id)
        waits = record.state is State.RUNNING and courier and record.id in courier.unstarted()
        return State.QUEUED if waits else record.state

    def counts(self, function_id: str) -> Counter[State]:
        if not any((stored := self._ledger.counts.get(function_id, _NO_CALLS)).values()):
            return _NO_CALLS  # as for most functions, at each scrape
        counts = +stored
        if counts[State.RUNNING] and (courier := self._couriers.get(function_id)):
            waiting = min(len(courier.unstarted()), counts[State.RUNNING])
            counts.update({State.QUEUED: waiting, State.RUNNING: -waiting})
        return counts

    # For the operator

    def function_ids(self) -> list[str]:
        """Of all that have records, be they offered or not."""
        return [function_id for function_id, counts in self._ledger.counts.items() if counts.total()]

    async def records(self, function_id: str, state: State, most: int) -> list[Record]:
        stored = (State.RUNNING, state) if state is State.QUEUED else (state,)
        found = await self._ledger.look(
            lambda book: [record for each in stored for record in book.line(function_id, each, most)]
        )
        return [record for record in found if self.state_of(record) is state][:most]

    async def revive(self, function_ids: Collection[str], call_id: str | None = None) -> int:
        """Give these functions' dead letters, or just one of them, a new set of tries."""
        return await self._for_each([State.DEAD], function_ids, _revive, call_id)

    async def purge(self, function_ids: Collection[str], state: State, call_id: str | None = None) -> int:
        total = await self._for_each([state], function_ids, Book.remove, call_id)
        if state is State.QUEUED:  # and those that only seem so
            for courier in filter(None, map(self._couriers.get, function_ids)):
                for waiting in courier.unstarted() if call_id is None else courier.unstarted() & {call_id}:
                    total += await self._for_each(
                        [State.RUNNING], [courier.function.spec.fn.id], Book.remove, waiting
                    )
        return total

    async def abandon(self, function_ids: Collection[str]) -> int:
        """Keep the unfinished calls of deleted functions as dead letters, and say how many there were."""
        gone = [function_id for function_id in function_ids if function_id not in self._couriers]
        self._deleted.update(gone)
        bury = partial(lifecycle.bury, now=self._ledger.clock(), problem=_DELETED)
        await self.refresh()
        count = 0
        # A try that ends meanwhile can move its call to a state that we have passed.
        while any(self._ledger.counts[function_id][state] for function_id in gone for state in UNFINISHED):
            count += await self._for_each(UNFINISHED, gone, lambda book, record: book.advance(record, bury))
            gone = [function_id for function_id in gone if function_id in self._deleted]
        if count:
            log.warning("%d calls of what was deleted are kept as dead letters (see `slimfn queue`)", count)
        return count

    async def _for_each(
        self,
        states: Iterable[State],
        function_ids: Collection[str] | None,
        action: Callable[[Book, Record], object],
        call_id: str | None = None,
    ) -> int:
        """`action` must take a record out of its state. Many small commits let other calls through."""

        def some(function_id: str, state: State, most: int, book: Book) -> int:
            found = book.find([call_id]).values() if call_id else book.line(function_id, state, most)
            chosen = [
                record for record in found if (record.function_id, record.state) == (function_id, state)
            ]
            for record in chosen:
                action(book, record)
            return len(chosen)

        await self.refresh()
        total = 0
        for state in states:
            for function_id in self.function_ids() if function_ids is None else function_ids:
                left = self._ledger.counts[function_id][state]  # those that come meanwhile could be endless
                while left > 0:
                    work = partial(some, function_id, state, min(left, _AT_A_TIME))
                    count = await self._ledger.transact(work, durable=True)
                    total, left = total + count, left - count if count else 0
        return total

    def _notice(self, move: Move) -> None:
        record = move.new or move.old
        assert record
        if courier := self._couriers.get(record.function_id):
            courier.notice(move)
        if move.new and record.state is State.DEAD and record.problem != _DELETED:
            message = "is a dead letter: %s (see `slimfn queue`)"
            log.warning(message, record.problem, extra=about(record.function, record.id))


def _give_back(book: Book, record: Record) -> None:
    book.advance(record, partial(lifecycle.give_back, turn=record.turn))


def _revive(book: Book, record: Record) -> None:
    book.advance(record, lifecycle.revive)


def _reported(status: int, now: float, retries: Retries, record: Record) -> Record:
    message = "" if status < 300 else f"the function reported a failure ({status})"
    return lifecycle.end_try(
        record, record.turn, Try(record.started_at or now, now, status, message), retries
    )
