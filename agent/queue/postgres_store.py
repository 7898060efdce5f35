"""The ledger of a queue that several agents share.

Counting the records would take too long, so each transaction also adds its changes to a table of
tallies. They are spread over slots, or every agent would wait for the same few rows.
"""

import random
from collections import Counter
from collections.abc import Callable
from typing import Protocol

from agent.dispatch.function import Function
from agent.queue.lifecycle import AWAITING, UNDER_WAY, State
from agent.queue.store import Ledger, Tallies, tallies_of
from agent.queue.transaction import Book, Move
from agent.storage.coordination import LEASE, Tell, lock
from agent.storage.database import Database, Transaction

WORK, SETTLED = "work", "settled"  # topics, each with a function's id

_SLOTS = 8
_SUMS = "SELECT function_id, state, SUM(count), SUM(size) FROM tallies {} GROUP BY function_id, state"


class Peers(Protocol):
    @property
    def steady(self) -> bool:
        """Whether we have reached the database for so long that any living agent has renewed its leases."""

    def clock(self) -> float: ...


class SharedLedger(Ledger):
    lease = LEASE

    def __init__(
        self, database: Database, peers: Peers, tell: Tell, quota: Callable[[Function], float]
    ) -> None:
        super().__init__(database, peers.clock)
        self.clock = peers.clock  # the database's, which all agents must read alike
        self._peers = peers
        self._tell = tell
        self._quota = quota
        self._slot = random.randrange(_SLOTS)
        self._known: Tallies = {}
        self.followers.append(self._pass_on)

    @property
    def may_reclaim(self) -> bool:
        return self._peers.steady

    async def open(self) -> None:
        await self.refresh()

    async def refresh(self) -> None:
        self._count(
            tallies_of(await self.database.transact(lambda t: t.execute(_SUMS.format("")), durable=False))
        )

    def quota(self, function: Function) -> float:
        return self._quota(function)

    def take_turn(self, book: Book, function_id: str) -> Counter[State]:
        lock(book.transaction, function_id)
        return Counter(
            {state: count for (_, state), (count, _) in _sums(book.transaction, [function_id]).items()}
        )

    def _tally(self, book: Book) -> Tallies:
        """The new totals of the functions that the book has changed."""
        changes = sorted(
            change for change in super()._tally(book).items() if any(change[1])
        )  # in one order, against deadlocks
        if not changes:
            return {}
        book.transaction.execute(
            f"INSERT INTO tallies VALUES {','.join(['(?,?,?,?,?)'] * len(changes))}"
            " ON CONFLICT (function_id, state, slot) DO UPDATE"
            " SET count = tallies.count + excluded.count, size = tallies.size + excluded.size",
            [
                value
                for (owner, state), change in changes
                for value in (owner, state.value, self._slot, *change)
            ],
        )
        return _sums(book.transaction, list({owner for (owner, _), _ in changes}))

    def _count(self, tallies: Tallies) -> None:
        for key, (count, size) in tallies.items():
            known_count, known_size = self._known.get(key, (0, 0))
            self._add({key: (count - known_count, size - known_size)})
        self._known |= tallies

    def _pass_on(self, move: Move) -> None:
        old, new = move.old, move.new
        if new and new.state in AWAITING:
            self._tell(WORK, new.function_id)
        if old and old.state in UNDER_WAY and not move.by_its_agent and not (new and new.state in UNDER_WAY):
            self._tell(SETTLED, old.function_id)


def _sums(transaction: Transaction, function_ids: list[str]) -> Tallies:
    return tallies_of(transaction.execute(_SUMS.format("WHERE function_id = ANY(?)"), [function_ids]))
