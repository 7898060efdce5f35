"""The catalog of agents that share a database.

Each change writes a new version, and logs which records it touched. An agent that finds another version
than it knows reads those records again, or all of them if the log does not lead back to its own.
"""

import math
from collections.abc import Callable
from contextlib import suppress
from dataclasses import dataclass
from functools import partial
from typing import Any, NoReturn

import trio

from agent.catalog import tables
from agent.catalog.catalog import Catalog
from agent.catalog.contents import Change, Plan
from agent.errors import Conflict, StorageUnavailable, UserError
from agent.functions.model import MAX_TIMEOUT, App, Fn, Record
from agent.ids import new_id
from agent.observability.log import about, log
from agent.peers.membership_and_leader import Membership, read_peer_states
from agent.storage import postgres_primitives, shared_uploads
from agent.storage.database import Transaction
from agent.storage.postgres_primitives import NAMES, lock, read_value, write_value

_VERSION = _TOPIC = "catalog"
_TRIES = 20
_CHECK_INTERVAL = 3
_ARCHIVE_PATIENCE = 600
_MOST_STEPS_BACK = 200
_SWEEP_INTERVAL = 60 * 60


class _Outdated(Exception):
    pass


@dataclass(frozen=True)
class _Update:
    version: str
    ids: set[str] | None  # of the records that were read; None is all
    rows: tables.Rows


class SharedCatalog(Catalog):
    def __init__(self, membership: Membership, *others: Any) -> None:
        super().__init__(membership.database, *others)
        self._membership = membership
        self._version: str | None = None
        self._swept_at = -math.inf

    async def follow(self) -> NoReturn:
        await self._membership.notifications.poll(_TOPIC, _CHECK_INTERVAL, self.refresh)

    async def _with_image_ids(self, plan: Plan) -> Plan:
        await self.refresh()  # its caller may have just used another agent
        return await super()._with_image_ids(plan)

    async def _commit(self, make: Callable[[], Change]) -> Change:
        for _ in range(_TRIES):
            with suppress(_Outdated):
                return await super()._commit(make)
        raise StorageUnavailable("other agents keep changing the catalog")

    async def keep_upload(self, image: str) -> None:
        folder = self._uploads.folder_of(image)
        assert folder
        with await trio.to_thread.run_sync(self._uploads.scratch_file) as file:
            await trio.to_thread.run_sync(shared_uploads.pack, folder, file)
            await self._membership.database.transact(
                partial(shared_uploads.store, image, file), patience=_ARCHIVE_PATIENCE
            )

    async def _save(self, change: Change) -> None:
        version, deployed = new_id(), [record for record in change.put if isinstance(record, Fn)]
        apps = {record.id: record for record in change.put if isinstance(record, App)}
        names = {fn.name for fn in deployed} | {
            f"{fn.name}.{(apps.get(fn.app_id) or self._stored.get(App, fn.app_id)).name}" for fn in deployed
        }
        in_use = None
        if trio.current_time() >= self._swept_at + _SWEEP_INTERVAL and not self._damaged:
            in_use, self._swept_at = (
                [*self._code_in_use(), *(fn.image for fn in deployed)],
                trio.current_time(),
            )

        def save(transaction: Transaction) -> None:
            lock(transaction, NAMES)
            if read_value(transaction, _VERSION) != self._version:
                raise _Outdated
            for name in names & {
                name for state in read_peer_states(transaction) for name in state.worker_groups
            }:
                raise Conflict(
                    f"connected workers have the name {name!r}. Stop them, or choose another name."
                )
            tables.save(transaction, change, self._damaged)
            now = postgres_primitives.now(transaction)
            ids = " ".join(record.id for record in change.put + change.remove)
            transaction.execute(
                "INSERT INTO catalog_changes VALUES (?, ?, ?, ?)", [version, self._version, now, ids]
            )
            write_value(transaction, _VERSION, version)
            if in_use is not None:
                shared_uploads.sweep(in_use, MAX_TIMEOUT, transaction)
                transaction.execute("DELETE FROM catalog_changes WHERE at < ?", [now - _SWEEP_INTERVAL])

        await self._database.transact(save)
        self._version = version
        self._membership.notifications.send(_TOPIC)

    async def _load(self) -> list[Record]:
        return list((await self._read_change()).put)

    async def _catch_up(self) -> None:
        if await self._database.transact(partial(read_value, name=_VERSION), durable=False) != self._version:
            self._apply(await self._read_change())

    async def _read_change(self) -> Change:
        """From what we know to what is stored. The source that it needs is fetched."""
        update = await self._database.transact(partial(_read_update, self._version), durable=False)
        known = self._stored
        put = [record for record in update.rows.records if record != known.records.get(record.id)]
        for record in put:
            if isinstance(record, Fn) and self._uploads.folder_of(record.image):
                await self._fetch_source(record)
        self._log_damage(update.rows.damaged)
        present = {record.id for record in update.rows.records}
        gone = (known.records.keys() if update.ids is None else update.ids) - present
        self._version = update.version
        return Change(tuple(put), tuple(filter(None, map(known.records.get, gone))))

    async def _fetch_source(self, fn: Fn) -> None:
        await trio.to_thread.run_sync(self._uploads.keep, [fn.image])
        try:
            await self._id_of(fn.image)
        except (UserError, OSError) as error:
            log.error("%s", error, extra=about(fn.name))

    async def _id_of(self, image: str) -> str:
        if (folder := self._uploads.folder_of(image)) and not await trio.Path(folder).is_dir():
            with await trio.to_thread.run_sync(self._uploads.scratch_file) as file:
                fetch = partial(shared_uploads.fetch, image, file)
                if await self._membership.database.transact(fetch, patience=_ARCHIVE_PATIENCE):
                    await trio.to_thread.run_sync(self._uploads.add, file, image)
        return await super()._id_of(image)


def deployed_names(transaction: Transaction) -> set[str]:
    records = tables.load(transaction, tables=tables.FN_TABLES).records
    apps = {record.id: record.name for record in records if isinstance(record, App)}
    functions = [record for record in records if isinstance(record, Fn)]
    return {name for fn in functions for name in (fn.name, f"{fn.name}.{apps.get(fn.app_id)}")}


def _read_update(known_version: str | None, transaction: Transaction) -> _Update:
    lock(transaction, NAMES)  # or a change could fall between two of the tables
    version = read_value(transaction, _VERSION)
    if known_version is None or (ids := _touched_between(known_version, version, transaction)) is None:
        return _Update(version, None, tables.load(transaction))
    return _Update(version, ids, tables.load(transaction, ids))


def _touched_between(old_version: str, version: str, transaction: Transaction) -> set[str] | None:
    ids: set[str] = set()
    for _ in range(_MOST_STEPS_BACK):
        if version == old_version:
            return ids
        if not (
            rows := transaction.execute("SELECT previous, ids FROM catalog_changes WHERE mark = ?", [version])
        ):
            break
        version = rows[0][0]
        ids.update(rows[0][1].split())
    return None
