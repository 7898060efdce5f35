"""Changing what is deployed: check the change, store it, and update the functions that it affects.

Functions from a PATH are listed beside the deployed ones, and hide any of the same name while they
are served. Their files are the only way to change them.
"""

import dataclasses
from collections.abc import Awaitable, Callable, Iterable
from dataclasses import dataclass
from datetime import UTC, datetime

import trio
from msgspec.structs import asdict, replace

from agent.catalog import revisions, tables
from agent.catalog.contents import Change, Contents, Plan
from agent.catalog.registry import Offer
from agent.catalog.secrets import SecretCodec
from agent.errors import Conflict
from agent.functions.model import App, Fn, Record, Revision, Source, StoredSecret, Trigger, secret_id
from agent.functions.slimfaas_annotations import ignored_annotations
from agent.functions.spec import FunctionSpec
from agent.functions.values import InvalidValue
from agent.observability.log import about, log
from agent.settings import Settings
from agent.storage.damaged_rows import Damage
from agent.storage.database import Database
from agent.storage.uploads import Uploads


@dataclass(frozen=True)
class Draft:
    """A change that is not stored yet."""

    plan: Plan  # it keeps to the images that were found for the draft
    change: Change  # as the plan gave it
    specs: list[FunctionSpec]  # of the functions that it affects, as they would be


class Catalog:
    def __init__(
        self,
        database: Database,
        uploads: Uploads,
        find_image_id: Callable[[str], Awaitable[str]],
        offer: Offer,
        has_workers: Callable[[str], bool],
        secret_codec: SecretCodec,
        keep_revisions: int = Settings.keep_revisions,
    ) -> None:
        self.contents = Contents()  # Fn's objects, served ones too
        self.served: dict[str, FunctionSpec] = {}
        self.secret_codec = secret_codec
        self.on_unused: Callable[[list[str]], None] = lambda code: None  # uploads and images that were in use
        self._database = database
        self._uploads = uploads
        self._find_image_id = find_image_id
        self._offer = offer
        self._has_workers = has_workers
        self._keep_revisions = keep_revisions
        self._stored = Contents()
        self._damaged: dict[str, Damage] = {}
        self._opened_at = _now()
        self.writing = trio.Lock()

    async def open(self, served: list[FunctionSpec]) -> None:
        self._stored.apply(Change(tuple(await self._load())))
        self.serve(served, also=self._stored.records.values())
        await self._encrypt_secrets()
        if unknown := await trio.to_thread.run_sync(self._uploads.open, self._code_in_use()):
            problem = "the database names no function for %d of the sources in %s, which are kept"
            advice = "Put the right database back, or else remove them."
            log.warning(f"{problem}. {advice}", unknown, self._uploads.root)

    def serve(self, specs: list[FunctionSpec], also: Iterable[Record] = ()) -> None:
        """Replace the functions that come from PATHs."""
        for spec in specs:
            if spec.fn.id in self._stored.records and spec.fn.id not in self.served:
                log.warning("hides the deployed function of this name while served", extra=about(spec.label))
        before, self.served = self.served, {spec.fn.id: spec for spec in specs}
        served = [record for spec in (*specs, *before.values()) for record in (spec.app, spec.fn)]
        self._publish([*also, *served])

    def is_served(self, fn_id: str) -> bool:
        return fn_id in self.served

    def uses(self, code: str) -> bool:
        """Whether a function or a kept revision runs this upload or image. A damaged row may."""
        named = self._stored.has(Fn, "code", code) or self._stored.has(Revision, "code", code)
        return named or any(damage.table in ("fns", "revisions") for damage in self._damaged.values())

    def history(self, fn_id: str) -> list[Revision]:
        self._refuse_if_served(self.contents.get(Fn, fn_id))
        return revisions.history(self._stored, fn_id)

    def secrets(self) -> list[StoredSecret]:
        return self._stored.all(StoredSecret)

    async def refresh(self) -> None:
        async with self.writing:
            await self._catch_up()

    async def draft(self, plan: Plan) -> Draft:
        plan = await self._with_image_ids(plan)
        return Draft(plan, plan(self.contents), self._specs_after(self._complete(plan, "")))

    async def change(
        self, plan: Plan, token: str = "", accept: Callable[[list[FunctionSpec]], None] | None = None
    ) -> Change:
        """Make the change that `plan` derives from the contents, and return it as it was stored.

        `accept` is shown the functions as they would be, at the last moment, and may raise.
        """
        plan = await self._with_image_ids(plan)  # a registry may be slow, and must hold up no other change

        def complete() -> Change:
            change = self._complete(plan, token)
            if accept:
                accept(self._specs_after(change))
            return change

        change = await self._commit(complete)
        for fn in _functions(change):
            for _, warning in ignored_annotations(fn.annotations):
                log.warning("%s", warning, extra=about(fn.name))
        return change

    async def pin_image(self, fn: Fn) -> None:
        """Its image was not there when it was stored. From now on it keeps to the one that has come."""

        def pinned() -> Change:
            return (
                revisions.pinned(self._stored, fn, image_id)
                if self._stored.find(Fn, fn.id) == fn
                else Change()
            )

        if image_id := await self._find_image_id(fn.image):
            await self._commit(pinned)

    async def keep_upload(self, image: str) -> None:
        """Source has been unpacked here under this name."""

    async def _commit(self, make: Callable[[], Change]) -> Change:
        async with self.writing:
            await self._catch_up()
            change = make()
            if uploaded := [fn.image for fn in _functions(change) if self._uploads.folder_of(fn.image)]:
                await trio.to_thread.run_sync(self._uploads.keep, uploaded)
            with trio.CancelScope(shield=True):
                if change.put or change.remove:
                    await self._save(change)
                self._apply(change)
        return change

    async def _load(self) -> list[Record]:
        rows = await self._database.transact(tables.load)
        self._log_damage(rows.damaged)
        return rows.records

    async def _catch_up(self) -> None:
        """With what other agents have stored. This one has none."""

    async def _save(self, change: Change) -> None:
        await self._database.transact(lambda transaction: tables.save(transaction, change, self._damaged))

    def _log_damage(self, damaged: dict[str, Damage]) -> None:
        for row_id in damaged.keys() - self._damaged.keys():
            log.error("%s. It is set aside, and the rest is served.", damaged[row_id])
        self._damaged |= damaged

    def _apply(self, change: Change) -> None:
        """One that is in the database."""
        replaced = self._stored.apply(change).put
        for record in change.put:
            self._damaged.pop(record.id, None)
        self._publish([*change.put, *change.remove, *replaced])
        code = {record.code for record in replaced if isinstance(record, Fn | Revision)}
        self.on_unused([each for each in code if not self.uses(each)])

    def _code_in_use(self) -> set[str]:
        return {fn.code for fn in self._stored.all(Fn)} | {each.code for each in self._stored.all(Revision)}

    async def _encrypt_secrets(self) -> None:
        """Those that were stored before there was a key. Their versions stay, so no replica is replaced."""

        def encrypted(secret: StoredSecret) -> StoredSecret:
            return replace(
                secret, value=codec.record(secret.app, secret.name, secret.value).value, encrypted=True
            )

        if (codec := self.secret_codec).encrypts:
            await self._commit(
                lambda: Change(tuple(encrypted(each) for each in self.secrets() if not each.encrypted))
            )

    async def _with_image_ids(self, plan: Plan) -> Plan:
        def with_id(record: Record) -> Record:
            if isinstance(record, Fn) and not record.image_id:
                return replace(record, image_id=ids.get(record.image, ""))
            return record

        def pinned(contents: Contents) -> Change:
            change = plan(contents)
            return Change(tuple(map(with_id, change.put)), change.remove)

        unknown = {fn.image for fn in _functions(self._checked(plan)) if not fn.image_id}
        ids = {image: await self._id_of(image) for image in unknown}
        return pinned

    def _complete(self, plan: Plan, token: str) -> Change:
        change = self._checked(plan)
        return revisions.with_revisions(
            self._stored, change, token=token, now=_now(), keep=self._keep_revisions
        )

    def _checked(self, plan: Plan) -> Change:
        change = plan(self.contents)
        for record in change.put + change.remove:
            self._refuse_if_served(record)
            self._refuse_if_served(self.contents.records.get(record.id, record))
        functions = _functions(change)
        with self.contents.trying(change):
            apps = [self.contents.get(App, fn.app_id) for fn in functions]
        for fn, app in zip(functions, apps, strict=True):
            self._refuse_if_workers_have(fn.name, f"{fn.name}.{app.name}")
            if damage := self._damaged.get(app.id):  # it may have made its other functions private
                advice = "Mend that row, or create the app again with its settings, through POST /v2/apps."
                raise Conflict(f"the app {app.name!r} is damaged: {damage}. {advice}")
        # An app that only a PATH has named must outlast that PATH, now that it has a function.
        put = {record.id: record for record in change.put}
        put |= {app.id: app for app in apps if app.id not in self._stored.records}
        for app in apps:  # writing an app touches all its functions
            if put.get(app.id) == self._stored.records.get(app.id):
                put.pop(app.id, None)
        return Change(tuple(map(self._stamped, put.values())), (*change.remove, *self._superseded(change)))

    def _superseded(self, change: Change) -> Iterable[Trigger]:
        """The triggers of a damaged function that its new deploy declares again."""
        for trigger in change.put:
            if isinstance(trigger, Trigger) and trigger.fn_id in self._damaged:
                yield from self._stored.all(Trigger, fn_id=trigger.fn_id, name=trigger.name)

    def _refuse_if_workers_have(self, *names: str) -> None:
        for name in filter(self._has_workers, names):
            raise Conflict(f"connected workers have the name {name!r}. Stop them, or choose another name.")

    def _refuse_if_served(self, record: Record) -> None:
        if spec := self.served.get(record.fn_id if isinstance(record, Trigger) else record.id):
            place = spec.source.folder if spec.source else "a folder"
            advice = "Change its files, or start the agent without that PATH."
            raise Conflict(f"the function {spec.label!r} is served from {place}. {advice}")

    def _stamped(self, record: Record) -> Record:
        now, old = _now(), self._stored.records.get(record.id)
        if old is not None:
            return record if record == old else replace(record, updated_at=now)
        if isinstance(record, Fn):
            taken = any(fn.id in self.served for fn in self.contents.all(Fn, name=record.name))
            record = replace(record, yields_name=taken)
        return replace(record, created_at=now, updated_at=now)

    async def _id_of(self, image: str) -> str:
        """An upload needs none, since its name is its digest."""
        if (folder := self._uploads.folder_of(image)) is None:
            return await self._find_image_id(image)
        if not await trio.Path(folder).is_dir():
            raise InvalidValue(("image",), f"{image} has not been uploaded to this agent")
        return ""

    def _specs_after(self, change: Change) -> list[FunctionSpec]:
        with self._stored.applied(change):
            return list(filter(None, self._affected([*change.put, *change.remove]).values()))

    def _affected(self, records: list[Record]) -> dict[str, FunctionSpec | None]:
        """The functions that these records concern, by id. One that is gone has no spec."""
        fn_ids = [r.fn_id if isinstance(r, Trigger) else r.id for r in records if isinstance(r, Fn | Trigger)]
        for app in (record for record in records if isinstance(record, App)):
            fn_ids += (fn.id for each in (self._stored, self.contents) for fn in each.all(Fn, app_id=app.id))
        found = {fn_id: self._spec_of(fn_id) for fn_id in dict.fromkeys(fn_ids)}
        if secrets := {record.name for record in records if isinstance(record, StoredSecret)}:
            others = (self._spec_of(fn.id) for fn in self.contents.all(Fn) if fn.id not in found)
            found |= {spec.fn.id: spec for spec in others if spec and secrets & spec.options.secrets.keys()}
        return found

    def _publish(self, records: list[Record]) -> None:
        """Bring the contents and the offer up to date with what has happened to these."""
        app_ids, found = {record.id for record in records if isinstance(record, App)}, self._affected(records)
        # In the order of their claims to a plain name.
        specs = sorted(filter(None, found.values()), key=lambda s: (s.fn.yields_name, s.fn.id in self.served))

        shown = {record.id: record for spec in specs for record in (spec.app, spec.fn, *spec.triggers)}
        for app_id in app_ids | {spec.app.id for spec in specs}:
            shown |= {app_id: app} if (app := self._stored.find(App, app_id)) else {}
        before = self.contents.records
        old = [before[each] for each in (*app_ids, *found) if each in before]
        old += (trigger for fn_id in found for trigger in self.contents.all(Trigger, fn_id=fn_id))
        put = (self._dated(record) for record in shown.values() if record is not before.get(record.id))
        self.contents.apply(Change(tuple(put), tuple(record for record in old if record.id not in shown)))
        self._offer(specs, [fn_id for fn_id, spec in found.items() if spec is None])

    def _dated(self, record: Record) -> Record:
        since = self._opened_at
        return record if record.created_at else replace(record, created_at=since, updated_at=since)

    def _spec_of(self, fn_id: str) -> FunctionSpec | None:
        if served := self.served.get(fn_id):
            return self._with_secrets(self._with_stored_app(served))
        if (fn := self._stored.find(Fn, fn_id)) is None:
            return None
        if (app := self._stored.find(App, fn.app_id)) is None:
            log.error("is not offered, since its app's row is damaged or missing", extra=about(fn.name))
            return None
        folder, triggers = self._uploads.folder_of(fn.image), self._stored.all(Trigger, fn_id=fn.id)
        if fn.app_settings:
            app = replace(app, **asdict(fn.app_settings))
        spec = FunctionSpec.of(app, fn, triggers, Source(folder) if folder else None)
        return self._with_secrets(dataclasses.replace(spec, revision=fn.revision))

    def _with_secrets(self, spec: FunctionSpec) -> FunctionSpec:
        """Its app's own secret wins over one for all apps."""
        values = {
            name: self.secret_codec.value(stored)
            for name, secret in spec.options.secrets.items()
            for app in ("", spec.app.name)
            if secret.by_name and (stored := self._stored.find(StoredSecret, secret_id(app, name)))
        }
        return dataclasses.replace(spec, stored_secrets=values) if values else spec

    def _with_stored_app(self, spec: FunctionSpec) -> FunctionSpec:
        """Config that was given to its app through the API reaches it too. Its app.yaml wins."""
        if (stored := self._stored.find(App, spec.app.id)) is None:
            return spec
        return dataclasses.replace(spec, app=replace(spec.app, config=stored.config | spec.app.config))


def _functions(change: Change) -> list[Fn]:
    return [record for record in change.put if isinstance(record, Fn)]


def _now() -> str:
    return datetime.now(UTC).isoformat(timespec="milliseconds").replace("+00:00", "Z")
