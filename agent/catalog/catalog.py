"""The catalog at work: it checks a change, stores it, and offers the functions that result.

Functions from a PATH are listed beside the deployed ones, and hide any of the same name while they
are served. Their files are the only way to change them.
"""

import dataclasses
from collections import defaultdict
from collections.abc import Awaitable, Callable, Iterable, Iterator
from datetime import UTC, datetime

import trio
from msgspec.structs import replace

from agent.catalog import tables
from agent.catalog.contents import Change, Conflict, Contents
from agent.functions.model import MAX_TIMEOUT, App, Fn, Record, Source, Trigger
from agent.functions.slimfaas import ignored_annotations
from agent.functions.spec import FunctionSpec
from agent.functions.values import InvalidValue
from agent.log import about, log
from agent.storage.database import Database
from agent.storage.uploads import Uploads


class Catalog:
    def __init__(
        self,
        database: Database,
        uploads: Uploads,
        image_version: Callable[[str], Awaitable[str]],
        offer: Callable[[list[FunctionSpec]], None],
        has_workers: Callable[[str], bool],
    ) -> None:
        self.contents = Contents()
        self._database = database
        self._uploads = uploads
        self._image_version = image_version
        self._offer = offer
        self._has_workers = has_workers
        self._stored = Contents()
        self._served: dict[str, FunctionSpec] = {}
        self._image_versions: dict[str, str] = {}
        self._opened_at = _now()
        self.writing = trio.Lock()

    async def open(self, served: list[FunctionSpec]) -> None:
        self._stored = await self._database.transact(tables.load)
        await self._sweep_uploads(spare_seconds=0)
        self.serve(served)

    def serve(self, specs: list[FunctionSpec]) -> None:
        """Replace the functions that come from PATHs."""
        for spec in specs:
            if spec.fn.id in self._stored.records and spec.fn.id not in self._served:
                log.warning("hides the deployed function of this name while served", extra=about(spec.label))
        self._served = {spec.fn.id: spec for spec in specs}
        self._publish()

    def is_served(self, fn_id: str) -> bool:
        return fn_id in self._served

    async def change(self, plan: Callable[[Contents], Change]) -> Record:
        """Make the change that `plan` derives from the contents, and return the record that it is about."""
        # A registry may be slow to answer, so that is done on a draft, and holds up no other change.
        images = [record.image for record in self._checked(plan).put if isinstance(record, Fn)]
        versions = {image: await self._version_of(image) for image in images}
        async with self.writing:
            await self._catch_up()
            change = self._checked(plan)
            if any(map(self._uploads.folder_of, images)) or change.remove:
                await self._sweep_uploads(spare_seconds=MAX_TIMEOUT)
            await self._save(change)
            self._stored = self._stored.after(change)
            for record in change.remove:
                self._image_versions.pop(record.id, None)
            for fn in Contents.of(change.put).all(Fn):
                self._image_versions[fn.id] = versions.get(fn.image, "")
                for warning in ignored_annotations(fn.annotations).values():
                    log.warning("%s", warning, extra=about(fn.name))
            self._publish()
        return (change.put or change.remove)[0]

    async def keep_upload(self, image: str) -> None:
        """Source has been unpacked here under this name."""

    async def _catch_up(self) -> None:
        """With what other agents have stored. This one has none."""

    async def _save(self, change: Change) -> None:
        await self._database.transact(lambda transaction: tables.save(transaction, change))

    def _checked(self, plan: Callable[[Contents], Change]) -> Change:
        change = plan(self.contents)
        for record in change.put + change.remove:
            self._refuse_if_served(record)
            self._refuse_if_served(self.contents.records.get(record.id, record))
        result = self.contents.after(change)
        for record in change.put:
            result.check(record)
            if isinstance(record, Fn):
                self._refuse_if_workers_have(
                    record.name, f"{record.name}.{result.get(App, record.app_id).name}"
                )
        # An app that only a PATH has named must outlast that PATH, now that it has a function.
        apps = [result.get(App, record.app_id) for record in change.put if isinstance(record, Fn)]
        put = Contents.of([*change.put, *(app for app in apps if app.id not in self._stored.records)])
        return Change(tuple(map(self._stamped, put.records.values())), change.remove)

    def _refuse_if_workers_have(self, *names: str) -> None:
        for name in filter(self._has_workers, names):
            raise Conflict(f"connected workers have the name {name!r}. Stop them, or choose another name.")

    def _refuse_if_served(self, record: Record) -> None:
        if spec := self._served.get(record.fn_id if isinstance(record, Trigger) else record.id):
            place = spec.source.folder if spec.source else "a folder"
            advice = "Change its files, or start the agent without that PATH."
            raise Conflict(f"the function {spec.label!r} is served from {place}. {advice}")

    def _stamped(self, record: Record) -> Record:
        now, old = _now(), self._stored.records.get(record.id)
        if old is not None:
            return record if record == old else replace(record, updated_at=now)
        if isinstance(record, Fn):
            taken = any(spec.fn.name == record.name for spec in self._served.values())
            record = replace(record, yields_name=taken)
        return replace(record, created_at=now, updated_at=now)

    async def _version_of(self, image: str) -> str:
        if (folder := self._uploads.folder_of(image)) is None:
            return await self._image_version(image)
        if not await trio.Path(folder).is_dir():
            raise InvalidValue(("image",), f"{image} has not been uploaded to this agent")
        return ""

    async def _sweep_uploads(self, spare_seconds: float) -> None:
        in_use = [fn.image for fn in self._stored.all(Fn)]
        await trio.to_thread.run_sync(self._uploads.sweep, in_use, spare_seconds)

    def _publish(self) -> None:
        deployed = list(self._deployed_specs())
        specs = [  # in the order of their claims to a plain name
            *(spec for spec in deployed if not spec.fn.yields_name),
            *map(self._with_stored_app, self._served.values()),
            *(spec for spec in deployed if spec.fn.yields_name),
        ]
        records = [record for spec in specs for record in (spec.app, spec.fn, *spec.triggers)]
        self.contents = Contents.of(self._dated([*records, *self._stored.all(App)]))
        self._offer(specs)

    def _dated(self, records: Iterable[Record]) -> Iterator[Record]:
        since = self._opened_at
        return (r if r.created_at else replace(r, created_at=since, updated_at=since) for r in records)

    def _deployed_specs(self) -> Iterator[FunctionSpec]:
        triggers = defaultdict(list)
        for trigger in self._stored.all(Trigger):
            triggers[trigger.fn_id].append(trigger)
        for fn in self._stored.all(Fn):
            if fn.id not in self._served:
                folder = self._uploads.folder_of(fn.image)
                app = self._stored.get(App, fn.app_id)
                spec = FunctionSpec.of(app, fn, triggers[fn.id], Source(folder) if folder else None)
                yield dataclasses.replace(spec, image_version=self._image_versions.get(fn.id, ""))

    def _with_stored_app(self, spec: FunctionSpec) -> FunctionSpec:
        """Config that was given to its app through the API reaches it too. Its app.yaml wins."""
        if (stored := self._stored.find(App, spec.app.id)) is None:
            return spec
        return dataclasses.replace(spec, app=replace(spec.app, config=stored.config | spec.app.config))


def _now() -> str:
    return datetime.now(UTC).isoformat(timespec="milliseconds").replace("+00:00", "Z")
