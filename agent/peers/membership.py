"""Which agents there are, what each says of itself, and who holds a role.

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
from agent.peers.notifications import Bus
from agent.storage import coordination
from agent.storage.coordination import LEASE
from agent.storage.damaged_rows import UNREADABLE
from agent.storage.database import Transaction
from agent.tasks import Alarm

if TYPE_CHECKING:
    from agent.storage.postgres import PostgresDatabase

SCALER, SCRAPER = "scaler", "scraper"

_TOPIC = "presence"
_BEAT = 1
_GATHER = 0.005
_ROLE_MARGIN = 2  # we give a role up this long before another may take it


class Crew(Struct):
    registration: dict[str, Any]
    workers: list[str]


class Load(Struct, array_like=True):
    waiting: int
    running: int
    last_activity: float
    calls: list[int]  # since the agent started, in the meter's buckets
    seconds: float
    shares: int = 0  # the queued calls that hold a part of a replica, deferred ones too


class Presence(Struct, omit_defaults=True):
    """Agents of two releases may meet, so a field may be added, with a default, but never renamed."""

    host: str = ""
    port: int = 0
    draining: bool = False
    served: list[str] = []  # the names of its functions from PATHs
    crews: dict[str, Crew] = {}
    loads: dict[str, Load] = {}  # by function id, of those whose replicas are shared
    metrics: list[str] = []
    tokens_version: int = 0


Check = Callable[[Transaction, list[Presence]], None]


@dataclass(frozen=True)
class _View:
    now: float
    peers: dict[str, tuple[int, Presence]]
    roles: frozenset[str]


class Membership:
    def __init__(self, database: "PostgresDatabase") -> None:
        self.id = new_id()
        self.database = database
        self.bus = Bus(database, self.id)
        self.describe: Callable[[], Presence] = Presence
        self.can_scale: Callable[[], bool] = lambda: True
        self.said = Presence()  # at the last beat
        self.followers: list[Callable[[], object]] = []  # told after each beat
        self._view = _View(0, {}, frozenset())
        self._document, self._version = b"", 0
        self._offset = time.time() - time.monotonic()  # from a clock that cannot jump, to the database's
        self._last_beat = self._connected_since = -math.inf
        self._beating = trio.Lock()
        self._urgent = False
        self._alarm: Alarm = self.bus.alarm(_TOPIC)

    @property
    def peers(self) -> dict[str, Presence]:
        """While the database is away, these stay as they were last seen."""
        return {agent_id: presence for agent_id, (_, presence) in self._view.peers.items()}

    @property
    def connected(self) -> bool:
        return time.monotonic() < self._last_beat + LEASE - _ROLE_MARGIN and self._connected_since > -math.inf

    @property
    def steady(self) -> bool:
        """After an outage every lease has run out, and living agents need a moment to renew theirs."""
        return self.connected and time.monotonic() > self._connected_since + LEASE / 2

    def holds(self, role: str) -> bool:
        return role in self._view.roles and time.monotonic() < self._last_beat + LEASE - _ROLE_MARGIN

    def clock(self) -> float:
        return time.monotonic() + self._offset

    def share_now(self) -> None:
        """Something has changed that the others should not have to wait a second for."""
        self._urgent = True
        self._alarm.ring_by(trio.current_time() + _GATHER)

    async def run(self) -> NoReturn:
        while True:
            self._alarm.ring_by(trio.current_time() + _BEAT)
            await self._alarm.wait()
            with suppress(StorageUnavailable):
                await self.beat()

    async def beat(self, check: Check | None = None) -> None:
        """`check` runs under the lock on names, and can undo the beat by raising."""
        async with self._beating:
            began, presence = time.monotonic(), self.describe()
            urgent, self._urgent = self._urgent, False
            if (document := msgspec.msgpack.encode(presence)) != self._document:
                self._document, self._version = document, self._version + 1
            available = not presence.draining and self.can_scale()
            work = partial(self._exchange, available, self.steady or not self._view.now, check)
            try:
                view = await self.database.transact(work, durable=check is not None, patience=LEASE / 2)
            except StorageUnavailable as error:
                if self._connected_since > -math.inf:
                    log.error("%s. Sync calls go on, and the rest resumes when it is back.", error)
                self._connected_since = -math.inf
                raise
            if not self.connected:
                self._connected_since = began
                if self._view.now:
                    log.info("the database is back")
            for role in view.roles - self._view.roles:
                log.info("this agent is now the cluster's %s", role)
            self._view, self._last_beat, self.said = view, began, presence
            if (
                abs((offset := view.now - time.monotonic()) - self._offset) > 0.5
            ):  # less is the answer's delay
                self._offset = offset
        if urgent or check:
            self.bus.tell(_TOPIC)
        for follow in self.followers:
            follow()

    async def leave(self) -> None:
        """So that the others need not wait for our leases to run out."""

        def remove(transaction: Transaction) -> None:
            transaction.execute("DELETE FROM agents WHERE id = ?", [self.id])
            transaction.execute("DELETE FROM roles WHERE holder = ?", [self.id])

        with trio.move_on_after(2, shield=True), suppress(StorageUnavailable):
            await self.database.transact(remove, patience=2)
            self.bus.tell(_TOPIC)
            await self.bus.flush()

    def _exchange(
        self, available: bool, steady: bool, check: Check | None, transaction: Transaction
    ) -> _View:
        if check:
            coordination.lock(transaction, coordination.NAMES)
        now = coordination.now(transaction)
        renew = "UPDATE agents SET expires = ? WHERE id = ? AND version = ? RETURNING 1"
        if not transaction.execute(renew, [now + LEASE, self.id, self._version]):
            transaction.execute(
                "INSERT INTO agents VALUES (?, ?, ?, ?) ON CONFLICT (id) DO UPDATE"
                " SET expires = excluded.expires, version = excluded.version, document = excluded.document",
                [self.id, now + LEASE, self._version, self._document],
            )
        peers = self._read_peers(transaction, now, steady)
        if check:
            check(transaction, [presence for _, presence in peers.values()])
        roles = set()
        if self._hold(transaction, SCALER, now, wanted=available):
            roles.add(SCALER)
        # As in SlimFaas, the one that scales leaves the scraping to another if it can.
        alone = all(presence.draining for _, presence in peers.values())
        if self._hold(transaction, SCRAPER, now, wanted=available and (alone or not roles)):
            roles.add(SCRAPER)
        return _View(now, peers, frozenset(roles))

    def _read_peers(
        self, transaction: Transaction, now: float, steady: bool
    ) -> dict[str, tuple[int, Presence]]:
        known, peers = self._view.peers, {}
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
                    for presence in _readable([document]):
                        peers[agent_id] = version, presence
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


def read_presences(transaction: Transaction) -> list[Presence]:
    rows = transaction.execute(
        "SELECT document FROM agents WHERE expires > ?", [coordination.now(transaction)]
    )
    return list(_readable(document for (document,) in rows))


def _readable(documents: Iterable[bytes]) -> Iterator[Presence]:
    """An agent whose row is damaged counts as absent, until it next writes that row."""
    for document in documents:
        with suppress(*UNREADABLE):
            yield msgspec.msgpack.decode(document, type=Presence)
