"""The one way to the queue's tables. It keeps count of what is in them, and tells of each change."""

import time
from collections import Counter, defaultdict
from collections.abc import Callable
from typing import TypeVar

from agent.queue.book import Book, Move
from agent.queue.lifecycle import Record, State
from agent.storage.database import Database, Transaction

T = TypeVar("T")


class Ledger:
    def __init__(self, database: Database, clock: Callable[[], float] = time.time) -> None:
        self.database = database
        self.clock = clock
        self.counts: defaultdict[str, Counter[State]] = defaultdict(Counter)  # by function id
        self.sizes: Counter[State] = Counter()
        self.followers: list[Callable[[Move], None]] = []

    async def open(self) -> None:
        for function_id, state, count, size in await self.transact(Book.totals):
            self.counts[function_id][State(state)] = count
            self.sizes[State(state)] += size

    async def transact(self, work: Callable[[Book], T], *, durable: bool = False) -> T:
        """Most changes need not be `durable`: if a power cut undoes one, a call merely runs again."""

        def in_book(transaction: Transaction) -> tuple[T, Book]:
            result = work(book := Book(transaction))
            book.write()
            return result, book

        result, book = await self.database.transact(in_book, durable=durable)
        for move in book.moves.values():
            self._count(move.old, -1)
            self._count(move.new, 1)
            for follow in self.followers:
                follow(move)
        return result

    def _count(self, record: Record | None, sign: int) -> None:
        if record:
            self.counts[record.function_id][record.state] += sign
            self.sizes[record.state] += sign * record.size
