"""Where agents share replicas, one scrapes them and writes down its samples, and the others read those."""

from collections import deque
from contextlib import suppress
from functools import partial
from typing import NoReturn

import msgspec
import trio

from agent.errors import StorageUnavailable
from agent.observability.metrics.samples import RETENTION, SampleStore
from agent.peers.membership_and_leader import SCRAPER, Membership
from agent.scaling.sampler import Sampler, Scrape
from agent.storage import postgres_primitives
from agent.storage.damaged_rows import UNREADABLE
from agent.storage.database import Row, Transaction
from agent.tasks import in_slices

_INTERVAL = 1
_MOST_UNSENT = 10_000
_ROWS_AT_A_TIME = 20


class SharedSamples:
    def __init__(self, membership: Membership, store: SampleStore, sampler: Sampler) -> None:
        self._membership = membership
        self._store = store
        self._unsent: deque[Scrape] = deque(maxlen=_MOST_UNSENT)
        self._read_until = 0.0
        sampler.may_scrape, sampler.on_scrape = partial(membership.holds, SCRAPER), self._unsent.append

    async def run(self) -> NoReturn:
        while True:
            await trio.sleep(_INTERVAL)
            asked = {name for peer in self._membership.peers.values() for name in peer.metrics}
            if self._membership.holds(SCRAPER) and (new := asked - self._store.requested):
                self._store.request(new)
            with suppress(StorageUnavailable):
                if self._store.requested:
                    await self._read()
                if self._unsent:
                    await self._write()

    async def _write(self) -> None:
        document = msgspec.msgpack.encode(list(self._unsent))
        self._unsent.clear()

        def write(transaction: Transaction) -> float:
            now = postgres_primitives.now(transaction)
            transaction.execute("INSERT INTO samples VALUES (?, ?)", [now, document])
            transaction.execute("DELETE FROM samples WHERE at < ?", [now - RETENTION])
            return now

        self._read_until = await self._membership.database.transact(write, durable=False)

    async def _read(self) -> None:
        def read(transaction: Transaction) -> list[Row]:
            sql = "SELECT at, document FROM samples WHERE at > ? ORDER BY at LIMIT ?"
            return transaction.execute(sql, [self._read_until, _ROWS_AT_A_TIME])

        while rows := await self._membership.database.transact(read, durable=False):
            self._read_until = rows[-1][0]
            for _, document in rows:
                with suppress(*UNREADABLE):  # the next samples take their place
                    async for scrape in in_slices(msgspec.msgpack.decode(document, type=list[Scrape])):
                        # They reach us late, so they must stand for the present that much longer.
                        self._store.record(*scrape._replace(interval=scrape.interval + _INTERVAL))
