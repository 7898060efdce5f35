"""Heartbeats and leader election: which agents there are, their state, and who scales or scrapes.

Each second an agent renews its row and its roles, and reads the others' rows. All times are the
database's, so the agents' own clocks need not agree.
"""

import math
import time
from collections.abc import Callable, Iterable, Iterator
from contextlib import suppress
from dataclasses import dataclass
from functools import partial
from typing import TYPE_CHECKING, Any, NoReturn

import msgspec
import trio
from msgspec import Struct

from agent.errors import StorageUnavailable
from agent.ids import new_id
from agent.observability.log import log
from agent.peers.notifications import Notifications
from agent.storage import postgres_primitives
from agent.storage.damaged_rows import UNREADABLE
from agent.storage.database import Transaction
from agent.storage.postgres_primitives import LEASE
from agent.tasks import Alarm

if TYPE_CHECKING:
    from agent.storage.postgres import PostgresDatabase

SCALER, SCRAPER = "scaler", "scraper"

_TOPIC = "presence"  # as agents of every release call it
_HEARTBEAT_INTERVAL = 1
_GATHER = 0.005
_ROLE_MARGIN = 2  # we give a role up this long before another may take it


class WorkerGroup(Struct):
    registration: dict[str, Any]
    workers: list[str]


class Load(Struct, array_like=True):
    waiting: int
    running: int
    last_activity: float
    calls: list[int]  # since the agent started, in the buckets of `Durations`
    seconds: float
    shares: int = 0  # the queued calls that hold a part of a replica, deferred ones too


class PeerState(Struct, omit_defaults=True):
    """Agents of two releases may meet, so a field may be added, with a default, but never renamed."""

    host: str = ""
    port: int = 0
    draining: bool = False
    served: list[str] = []  # the names of its functions from PATHs
    worker_groups: dict[str, WorkerGroup] = msgspec.field(default_factory=dict, name="crews")
    loads: dict[str, Load] = {}  # by function id, of those whose replicas are shared
    metrics: list[str] = []
    tokens_version: int = 0


Check = Callable[[Transaction, list[PeerState]], None]


@dataclass(frozen=True)
class _Snapshot:
    now: float
    peers: dict[str, tuple[int, PeerState]]
    roles: frozenset[str]


class Membership:
    def __init__(self, database: "PostgresDatabase") -> None:
        self.id = new_id()
        self.database = database
        self.notifications = Notifications(database, self.id)
        self.describe: Callable[[], PeerState] = PeerState
        self.can_scale: Callable[[], bool] = lambda: True
        self.published = PeerState()  # at the last heartbeat
        self.followers: list[Callable[[], object]] = []  # told after each heartbeat
        self._snapshot = _Snapshot(0, {}, frozenset())
        self._document, self._version = b"", 0
        self._offset = time.time() - time.monotonic()  # from a clock that cannot jump, to the database's
        self._last_heartbeat = self._connected_since = -math.inf
        self._heartbeat_lock = trio.Lock()
        self._urgent = False
        self._alarm: Alarm = self.notifications.alarm(_TOPIC)

    @property
    def peers(self) -> dict[str, PeerState]:
        """While the database is away, these stay as they were last seen."""
        return {agent_id: state for agent_id, (_, state) in self._snapshot.peers.items()}

    @property
    def connected(self) -> bool:
        return (
            time.monotonic() < self._last_heartbeat + LEASE - _ROLE_MARGIN
            and self._connected_since > -math.inf
        )

    @property
    def steady(self) -> bool:
        """After an outage every lease has run out, and living agents need a moment to renew theirs."""
        return self.connected and time.monotonic() > self._connected_since + LEASE / 2

    def holds(self, role: str) -> bool:
        return role in self._snapshot.roles and time.monotonic() < self._last_heartbeat + LEASE - _ROLE_MARGIN

    def clock(self) -> float:
        return time.monotonic() + self._offset

    def publish_now(self) -> None:
        """Something has changed that the others should not have to wait a second for."""
        self._urgent = True
        self._alarm.ring_by(trio.current_time() + _GATHER)

    async def run(self) -> NoReturn:
        while True:
            self._alarm.ring_by(trio.current_time() + _HEARTBEAT_INTERVAL)
            await self._alarm.wait()
            with suppress(StorageUnavailable):
                await self.heartbeat()

    async def heartbeat(self, check: Check | None = None) -> None:
        """`check` runs under the lock on names, and can undo the heartbeat by raising."""
        async with self._heartbeat_lock:
            began, state = time.monotonic(), self.describe()
            urgent, self._urgent = self._urgent, False
            if (document := msgspec.msgpack.encode(state)) != self._document:
                self._document, self._version = document, self._version + 1
            available = not state.draining and self.can_scale()
            work = partial(self._exchange, available, self.steady or not self._snapshot.now, check)
            try:
                snapshot = await self.database.transact(work, durable=check is not None, patience=LEASE / 2)
            except StorageUnavailable as error:
                if self._connected_since > -math.inf:
                    log.error("%s. Sync calls go on, and the rest resumes when it is back.", error)
                self._connected_since = -math.inf
                raise
            if not self.connected:
                self._connected_since = began
                if self._snapshot.now:
                    log.info("the database is back")
            for role in snapshot.roles - self._snapshot.roles:
                log.info("this agent is now the %s", role)
            self._snapshot, self._last_heartbeat, self.published = snapshot, began, state
            offset = snapshot.now - time.monotonic()
            if abs(offset - self._offset) > 0.5:  # less is the answer's delay
                self._offset = offset
        if urgent or check:
            self.notifications.send(_TOPIC)
        for follow in self.followers:
            follow()

    async def leave(self) -> None:
        """So that the others need not wait for our leases to run out."""

        def remove(transaction: Transaction) -> None:
            transaction.execute("DELETE FROM agents WHERE id = ?", [self.id])
            transaction.execute("DELETE FROM roles WHERE holder = ?", [self.id])

        with trio.move_on_after(2, shield=True), suppress(StorageUnavailable):
            await self.database.transact(remove, patience=2)
            self.notifications.send(_TOPIC)
            await self.notifications.flush()

    def _exchange(
        self, available: bool, steady: bool, check: Check | None, transaction: Transaction
    ) -> _Snapshot:
        if check:
            postgres_primitives.lock(transaction, postgres_primitives.NAMES)
        now = postgres_primitives.now(transaction)
        renew = "UPDATE agents SET expires = ? WHERE id = ? AND version = ? RETURNING 1"
        if not transaction.execute(renew, [now + LEASE, self.id, self._version]):
            transaction.execute(
                "INSERT INTO agents VALUES (?, ?, ?, ?) ON CONFLICT (id) DO UPDATE"
                " SET expires = excluded.expires, version = excluded.version, document = excluded.document",
                [self.id, now + LEASE, self._version, self._document],
            )
        peers = self._read_peers(transaction, now, steady)
        if check:
            check(transaction, [state for _, state in peers.values()])
        roles = set()
        if self._hold(transaction, SCALER, now, wanted=available):
            roles.add(SCALER)
        # As in SlimFaas, the one that scales leaves the scraping to another if it can.
        alone = all(state.draining for _, state in peers.values())
        if self._hold(transaction, SCRAPER, now, wanted=available and (alone or not roles)):
            roles.add(SCRAPER)
        return _Snapshot(now, peers, frozenset(roles))

    def _read_peers(
        self, transaction: Transaction, now: float, steady: bool
    ) -> dict[str, tuple[int, PeerState]]:
        known, peers = self._snapshot.peers, {}
        rows = transaction.execute("SELECT id, version, expires FROM agents WHERE id <> ?", [self.id])
        for agent_id, version, expires in rows:
            if expires < now and (steady or agent_id not in known):
                if expires < now - 60 * LEASE:
                    transaction.execute(
                        "DELETE FROM agents WHERE id = ? AND expires = ?", [agent_id, expires]
                    )
            elif agent_id in known and known[agent_id][0] == version:
                peers[agent_id] = known[agent_id]
            else:
                for version, document in transaction.execute(
                    "SELECT version, document FROM agents WHERE id = ?", [agent_id]
                ):
                    for state in _readable([document]):
                        peers[agent_id] = version, state
        return peers

    def _hold(self, transaction: Transaction, role: str, now: float, *, wanted: bool) -> bool:
        holders = transaction.execute("SELECT holder FROM roles WHERE name = ? AND expires > ?", [role, now])
        if holders and holders != [(self.id,)]:
            return False
        if not wanted:
            transaction.execute("DELETE FROM roles WHERE name = ? AND holder = ?", [role, self.id])
            return False
        sql = (
            "INSERT INTO roles VALUES (?, ?, ?) ON CONFLICT (name) DO UPDATE"
            " SET holder = excluded.holder, expires = excluded.expires"
            " WHERE roles.holder = excluded.holder OR roles.expires <= ? RETURNING 1"
        )
        return bool(transaction.execute(sql, [role, self.id, now + LEASE, now]))


def read_peer_states(transaction: Transaction) -> list[PeerState]:
    rows = transaction.execute(
        "SELECT document FROM agents WHERE expires > ?", [postgres_primitives.now(transaction)]
    )
    return list(_readable(document for (document,) in rows))


def _readable(documents: Iterable[bytes]) -> Iterator[PeerState]:
    """An agent whose row is damaged counts as absent, until it next writes that row."""
    for document in documents:
        with suppress(*UNREADABLE):
            yield msgspec.msgpack.decode(document, type=PeerState)
