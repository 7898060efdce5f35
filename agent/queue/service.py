"""The queue as the rest of the agent sees it."""

from collections import Counter
from collections.abc import Callable, Collection, Iterable
from functools import partial

import trio

from agent.dispatch.call import Call
from agent.dispatch.function import Function
from agent.functions.slimfaas import Retries
from agent.functions.spec import FunctionSpec
from agent.log import about, log
from agent.queue import lifecycle
from agent.queue.book import Book, Move
from agent.queue.courier import Courier
from agent.queue.flight import retries_of
from agent.queue.intake import Intake, Receipt, Terms
from agent.queue.janitor import Janitor
from agent.queue.ledger import Ledger
from agent.queue.lifecycle import UNFINISHED, Record, State, Try
from agent.queue.payloads import Result, StoredRequest
from agent.settings import Limits

_AT_A_TIME = 500
_DELETED = "the function was deleted"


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
        await self._ledger.open()
        if not self._ledger.lease:
            await self._for_each([State.RUNNING], None, _give_back)
        await self._nursery.start(self._janitor.run)

    def offer(self, functions: Iterable[Function]) -> None:
        """Deliver to exactly these. Calls for any other function wait on disk for its return."""
        wanted = {function.spec.fn.id: function for function in functions}
        for function_id, courier in list(self._couriers.items()):
            if wanted.get(function_id) is not courier.function:
                self._couriers.pop(function_id).close()
            elif self._ledger.counts[function_id].total():
                courier.refresh()
        for function_id in () if self._draining else wanted.keys() - self._couriers.keys():
            self._deleted.discard(function_id)
            courier = Courier(wanted[function_id], self._ledger, self._limits.max_result)
            self._couriers[function_id] = courier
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
            if not record or record.function_id != spec.fn.id:
                return
            if not (late and record.state is State.RUNNING and not 200 <= status < 300):
                step = partial(_reported, status, now, retries_of(spec, record))
                book.advance(record, step, result.encode() if result else None)

        await self._ledger.transact(settle, durable=True)  # the function will not say it twice

    async def find(self, call_id: str) -> Record | None:
        return (await self._ledger.look(lambda book: book.find([call_id]))).get(call_id)

    async def request(self, call_id: str) -> StoredRequest | None:
        data = (await self._ledger.look(lambda book: book.requests([call_id]))).get(call_id)
        return StoredRequest.decode(data) if data else None

    async def result(self, call_id: str) -> Result | None:
        data = await self._ledger.look(lambda book: book.result(call_id))
        return Result.decode(data) if data else None

    def state_of(self, record: Record) -> State:
        """To anyone but us, a call that is claimed and has no replica yet is still queued."""
        courier = self._couriers.get(record.function_id)
        waits = record.state is State.RUNNING and courier and record.id in courier.unstarted()
        return State.QUEUED if waits else record.state

    def counts(self, function_id: str) -> Counter[State]:
        counts = +self._ledger.counts.get(function_id, Counter())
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
