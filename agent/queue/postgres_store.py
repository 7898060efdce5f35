"""Access to the queue's tables in PostgreSQL, which several agents share.

Counting the records would take too long, so each transaction also adds its changes to a table of
totals. They are spread over slots, or every agent would wait for the same few rows.
"""

import random
from collections import Counter
from collections.abc import Callable
from typing import Protocol

from agent.dispatch.function import Function
from agent.queue.lifecycle import AWAITING, UNDER_WAY, State
from agent.queue.store import QueueStore, Totals, totals_of
from agent.queue.transaction import QueueTransaction, RecordChange
from agent.storage.database import Database, Transaction
from agent.storage.postgres_primitives import LEASE, Notify, lock

WORK, SETTLED = "work", "settled"  # topics, each with a function's id

_SLOTS = 8
_SUMS = "SELECT function_id, state, SUM(count), SUM(size) FROM tallies {} GROUP BY function_id, state"


class Peers(Protocol):
    @property
    def steady(self) -> bool:
        """Whether we have reached the database for so long that any living agent has renewed its leases."""

    def clock(self) -> float: ...


class PostgresQueueStore(QueueStore):
    lease = LEASE

    def __init__(
        self, database: Database, peers: Peers, notify: Notify, quota: Callable[[Function], float]
    ) -> None:
        super().__init__(database, peers.clock)
        self.clock = peers.clock  # the database's, which all agents must read alike
        self._peers = peers
        self._notify = notify
        self._quota = quota
        self._slot = random.randrange(_SLOTS)
        self._known: Totals = {}
        self.followers.append(self._notify_peers)

    @property
    def may_reclaim(self) -> bool:
        return self._peers.steady

    async def open(self) -> None:
        await self.refresh()

    async def refresh(self) -> None:
        self._count(
            totals_of(await self.database.transact(lambda t: t.execute(_SUMS.format("")), durable=False))
        )

    def quota(self, function: Function) -> float:
        return self._quota(function)

    def lock_function(self, tables: QueueTransaction, function_id: str) -> Counter[State]:
        lock(tables.transaction, function_id)
        return Counter(
            {state: count for (_, state), (count, _) in _sums(tables.transaction, [function_id]).items()}
        )

    def _totals_after(self, tables: QueueTransaction) -> Totals:
        """The new totals of the functions that the transaction has changed."""
        changes = sorted(
            change for change in super()._totals_after(tables).items() if any(change[1])
        )  # in one order, against deadlocks
        if not changes:
            return {}
        tables.transaction.execute(
            f"INSERT INTO tallies VALUES {','.join(['(?,?,?,?,?)'] * len(changes))}"
            " ON CONFLICT (function_id, state, slot) DO UPDATE"
            " SET count = tallies.count + excluded.count, size = tallies.size + excluded.size",
            [
                value
                for (owner, state), change in changes
                for value in (owner, state.value, self._slot, *change)
            ],
        )
        return _sums(tables.transaction, list({owner for (owner, _), _ in changes}))

    def _count(self, totals: Totals) -> None:
        for key, (count, size) in totals.items():
            known_count, known_size = self._known.get(key, (0, 0))
            self._add({key: (count - known_count, size - known_size)})
        self._known |= totals

    def _notify_peers(self, change: RecordChange) -> None:
        old, new = change.old, change.new
        if new and new.state in AWAITING:
            self._notify(WORK, new.function_id)
        if (
            old
            and old.state in UNDER_WAY
            and not change.by_its_agent
            and not (new and new.state in UNDER_WAY)
        ):
            self._notify(SETTLED, old.function_id)


def _sums(transaction: Transaction, function_ids: list[str]) -> Totals:
    return totals_of(transaction.execute(_SUMS.format("WHERE function_id = ANY(?)"), [function_ids]))
