"""The catalog of agents that share a database.

Each change writes a new mark. An agent that finds another mark than it knows reads everything again.
"""

from collections.abc import Callable
from contextlib import suppress
from functools import partial
from typing import Any, NoReturn

import trio

from agent.catalog import tables
from agent.catalog.catalog import Catalog
from agent.catalog.contents import Change, Conflict, Contents
from agent.cluster.membership import Membership, read_presences
from agent.errors import UserError
from agent.functions.model import MAX_TIMEOUT, App, Fn, Record
from agent.functions.spec import FunctionSpec
from agent.ids import new_id
from agent.log import about, log
from agent.storage import archives
from agent.storage.database import StorageUnavailable, Transaction
from agent.storage.shared import NAMES, lock, read_notes, write_note

_MARK = _TOPIC = "catalog"
_DEPLOY = "deploy "  # and a function's id: the mark of its last deploy, as its image's name may be the same
_TRIES = 20
_CHECK_INTERVAL = 3  # for a notification that was missed
_ARCHIVE_PATIENCE = 600


class _Outdated(Exception):
    pass


class SharedCatalog(Catalog):
    def __init__(self, membership: Membership, *others: Any) -> None:
        super().__init__(membership.database, *others)
        self._membership = membership
        self._mark: str | None = None
        self._deploys: dict[str, str] = {}

    async def open(self, served: list[FunctionSpec]) -> None:
        await self._catch_up()
        self.serve(served)

    async def follow(self) -> NoReturn:
        alarm = self._membership.bus.alarm(_TOPIC)
        while True:
            alarm.ring_by(trio.current_time() + _CHECK_INTERVAL)
            await alarm.wait()
            with suppress(StorageUnavailable):
                async with self.writing:
                    await self._catch_up()

    async def change(self, plan: Callable[[Contents], Change]) -> Record:
        async with self.writing:
            await self._catch_up()  # its caller may have just used another agent
        for _ in range(_TRIES):
            with suppress(_Outdated):
                return await super().change(plan)
        raise StorageUnavailable("other agents keep changing the catalog")

    async def keep_upload(self, image: str) -> None:
        folder = self._uploads.folder_of(image)
        assert folder
        with await trio.to_thread.run_sync(self._uploads.scratch_file) as file:
            await trio.to_thread.run_sync(archives.pack, folder, file)
            await self._membership.database.transact(
                partial(archives.store, image, file), patience=_ARCHIVE_PATIENCE
            )

    async def _save(self, change: Change) -> None:
        mark, after = new_id(), self._stored.after(change)
        deployed = [record for record in change.put if isinstance(record, Fn)]

        def save(transaction: Transaction) -> None:
            lock(transaction, NAMES)
            if _read_mark(transaction) != self._mark:
                raise _Outdated
            workers = {name for presence in read_presences(transaction) for name in presence.crews}
            for fn in deployed:
                for name in workers & {fn.name, f"{fn.name}.{after.get(App, fn.app_id).name}"}:
                    raise Conflict(
                        f"connected workers have the name {name!r}. Stop them, or choose another name."
                    )
                write_note(transaction, _DEPLOY + fn.id, mark)
            transaction.execute(
                "DELETE FROM notes WHERE name = ANY(?)", [[_DEPLOY + r.id for r in change.remove]]
            )
            tables.save(transaction, change)
            archives.sweep([fn.image for fn in after.all(Fn)], MAX_TIMEOUT, transaction)
            write_note(transaction, _MARK, mark)

        await self._database.transact(save)
        self._mark = mark
        self._deploys |= dict.fromkeys((fn.id for fn in deployed), mark)
        self._membership.bus.tell(_TOPIC)

    async def _catch_up(self) -> None:
        if await self._database.transact(_read_mark, durable=False) == self._mark:
            return
        mark, stored, deploys = await self._database.transact(_read_all, durable=False)
        for fn in stored.all(Fn):
            redeployed = self._mark is not None and deploys.get(fn.id) != self._deploys.get(fn.id)
            if redeployed or self._uploads.folder_of(fn.image):
                try:
                    self._image_versions[fn.id] = await self._version_of(fn.image)
                except (UserError, OSError) as error:
                    log.error("%s", error, extra=about(fn.name))
        self._mark, self._stored, self._deploys = mark, stored, deploys
        self._publish()

    async def _version_of(self, image: str) -> str:
        if (folder := self._uploads.folder_of(image)) and not await trio.Path(folder).is_dir():
            with await trio.to_thread.run_sync(self._uploads.scratch_file) as file:
                fetch = partial(archives.fetch, image, file)
                if await self._membership.database.transact(fetch, patience=_ARCHIVE_PATIENCE):
                    await trio.to_thread.run_sync(self._uploads.add, file, image)
        return await super()._version_of(image)


def deployed_names(transaction: Transaction) -> set[str]:
    stored = tables.load(transaction)
    return {
        name for fn in stored.all(Fn) for name in (fn.name, f"{fn.name}.{stored.get(App, fn.app_id).name}")
    }


def _read_mark(transaction: Transaction) -> str:
    return read_notes(transaction, _MARK).get("", "")


def _read_all(transaction: Transaction) -> tuple[str, Contents, dict[str, str]]:
    lock(transaction, NAMES)  # or a change could fall between two of the tables
    return _read_mark(transaction), tables.load(transaction), read_notes(transaction, _DEPLOY)
