"""Running transactions on the queue's tables, counting their rows, and announcing each change.

This one has its database to itself. `PostgresQueueStore` overrides what differs when it does not.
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
from agent.queue.transaction import QueueTransaction, RecordChange
from agent.storage.database import Database, Transaction

T = TypeVar("T")

Totals = dict[tuple[str, State], tuple[int, int]]  # by function id and state: the records' number and size


_STATES = {state.value: state for state in State}


class QueueStore:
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
        self.followers: list[Callable[[RecordChange], None]] = []

    @property
    def may_reclaim(self) -> bool:
        """Whether a lease that has run out means that its agent is gone."""
        return False

    async def open(self) -> None:
        sql = "SELECT function_id, state, COUNT(*), SUM(size) FROM calls GROUP BY state, function_id"
        for totals in self.counts, self.sizes_of, self.sizes:
            totals.clear()
        self._add(totals_of(await self.database.transact(lambda t: t.execute(sql), durable=False)))

    async def refresh(self) -> None:
        """Make the counts as fresh as they can be."""

    def quota(self, function: Function) -> float:
        """How many of this function's calls this agent may have claimed."""
        return math.inf

    def lock_function(self, tables: QueueTransaction, function_id: str) -> Counter[State] | None:
        """In a transaction: keep other agents from claiming for this function, and give its exact counts."""
        return None

    async def read(self, work: Callable[[QueueTransaction], T]) -> T:
        return await self.transact(work, read_only=True)

    async def transact(
        self, work: Callable[[QueueTransaction], T], *, durable: bool = False, read_only: bool = False
    ) -> T:
        """Most changes need not be `durable`: if a power cut undoes one, a call merely runs again."""

        def in_transaction(transaction: Transaction) -> tuple[T, QueueTransaction, Totals]:
            result = work(tables := QueueTransaction(transaction, read_only=read_only))
            tables.write()
            return result, tables, self._totals_after(tables)

        result, tables, totals = await self.database.transact(in_transaction, durable=durable)
        self._count(totals)
        for damage, _ in tables.set_aside:
            log.error("%s. It is set aside, in the table damaged_calls.", damage)
        for change in tables.changes.values():
            for follow in self.followers:
                follow(change)
        return result

    def _totals_after(self, tables: QueueTransaction) -> Totals:
        """What the transaction has added and taken away."""
        rows = [
            (function_id, state, -1, -size if isinstance(size, int) and 0 <= size <= LARGEST else 0)
            for _, (function_id, state, size) in tables.set_aside
        ]
        sizes: defaultdict[tuple[str, State, int], list[int]] = defaultdict(list)
        for change in tables.changes.values():
            if old := change.old:
                sizes[old.function_id, old.state, -1].append(old.size)
            if new := change.new:
                sizes[new.function_id, new.state, 1].append(new.size)
        for (function_id, state, sign), each in sizes.items():
            rows.append((function_id, state, sign * len(each), sign * sum(each)))
        return totals_of(rows)

    def _count(self, totals: Totals) -> None:
        self._add(totals)

    def _add(self, changes: Totals) -> None:
        for (function_id, state), (count, size) in changes.items():
            self.counts[function_id][state] += count
            self.sizes_of[function_id][state] += size
            self.sizes[state] += size


def totals_of(rows: Iterable[tuple[str, str, int, int]]) -> Totals:
    """Their sums, less those of a damaged state."""
    totals: Totals = {}
    for function_id, name, count, size in rows:
        if state := _STATES.get(name):
            count_so_far, size_so_far = totals.get((function_id, state), (0, 0))
            totals[function_id, state] = count_so_far + int(count), size_so_far + int(size)
    return totals
