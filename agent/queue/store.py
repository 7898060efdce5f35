"""The one way to the queue's tables. It keeps count of what is in them, and tells of each change.

This one has its database to itself. `SharedLedger` overrides what differs when it does not.
"""

import math
import time
from collections import Counter, defaultdict
from collections.abc import Callable, Iterable
from typing import TypeVar

from agent.clock import SteadyClock, uptime
from agent.dispatch.function import Function
from agent.observability.log import log
from agent.queue.lifecycle import State
from agent.queue.rows import LARGEST
from agent.queue.transaction import Book, Move
from agent.storage.database import Database, Transaction

T = TypeVar("T")

Tallies = dict[tuple[str, State], tuple[int, int]]  # by function id and state: the records' number and size


_STATES = {state.value: state for state in State}


class Ledger:
    lease: float = 0  # how long a claim lasts unless it is renewed; 0 is until the agent's next start

    def __init__(
        self,
        database: Database,
        clock: Callable[[], float] = time.time,
        elapsed: Callable[[], float] = uptime,
    ) -> None:
        self.database = database
        self.wall_clock = clock
        self.clock: Callable[[], float] = SteadyClock(clock, elapsed)
        self.counts: defaultdict[str, Counter[State]] = defaultdict(Counter)  # by function id
        self.sizes_of: defaultdict[str, Counter[State]] = defaultdict(Counter)  # likewise
        self.sizes: Counter[State] = Counter()
        self.followers: list[Callable[[Move], None]] = []

    @property
    def may_reclaim(self) -> bool:
        """Whether a lease that has run out means that its agent is gone."""
        return False

    async def open(self) -> None:
        sql = "SELECT function_id, state, COUNT(*), SUM(size) FROM calls GROUP BY state, function_id"
        for totals in self.counts, self.sizes_of, self.sizes:
            totals.clear()
        self._add(tallies_of(await self.database.transact(lambda t: t.execute(sql), durable=False)))

    async def refresh(self) -> None:
        """Make the counts as fresh as they can be."""

    def quota(self, function: Function) -> float:
        """How many of this function's calls this agent may have claimed."""
        return math.inf

    def take_turn(self, book: Book, function_id: str) -> Counter[State] | None:
        """In a transaction: keep other agents from claiming for this function, and give its exact counts."""
        return None

    async def look(self, work: Callable[[Book], T]) -> T:
        return await self.transact(work, only_looks=True)

    async def transact(
        self, work: Callable[[Book], T], *, durable: bool = False, only_looks: bool = False
    ) -> T:
        """Most changes need not be `durable`: if a power cut undoes one, a call merely runs again."""

        def in_book(transaction: Transaction) -> tuple[T, Book, Tallies]:
            result = work(book := Book(transaction, only_looks=only_looks))
            book.write()
            return result, book, self._tally(book)

        result, book, tallies = await self.database.transact(in_book, durable=durable)
        self._count(tallies)
        for damage, _ in book.set_aside:
            log.error("%s. It is set aside, in the table damaged_calls.", damage)
        for move in book.moves.values():
            for follow in self.followers:
                follow(move)
        return result

    def _tally(self, book: Book) -> Tallies:
        """What the book has added and taken away."""
        rows = [
            (function_id, state, -1, -size if isinstance(size, int) and 0 <= size <= LARGEST else 0)
            for _, (function_id, state, size) in book.set_aside
        ]
        for move in book.moves.values():
            for record, sign in (move.old, -1), (move.new, 1):
                if record:
                    rows.append((record.function_id, record.state, sign, sign * record.size))
        return tallies_of(rows)

    def _count(self, tallies: Tallies) -> None:
        self._add(tallies)

    def _add(self, changes: Tallies) -> None:
        for (function_id, state), (count, size) in changes.items():
            self.counts[function_id][state] += count
            self.sizes_of[function_id][state] += size
            self.sizes[state] += size


def tallies_of(rows: Iterable[tuple[str, str, int, int]]) -> Tallies:
    """Their sums, less those of a damaged state."""
    tallies: Tallies = {}
    for function_id, name, count, size in rows:
        if state := _STATES.get(name):
            count_so_far, size_so_far = tallies.get((function_id, state), (0, 0))
            tallies[function_id, state] = count_so_far + int(count), size_so_far + int(size)
    return tallies
