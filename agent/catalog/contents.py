"""A set of Fn's objects, the changes that can be made to it, and the rules between objects. No I/O."""

import re
from collections.abc import Callable, Hashable, Iterable, Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from typing import Any, TypeVar, cast

from agent.errors import Conflict, NotFound
from agent.functions.depends_on import Dependent, refuse_cycles, with_needs
from agent.functions.model import (
    App,
    Fn,
    Record,
    Revision,
    StoredSecret,
    Trigger,
    check_app,
    check_fn,
    check_secret,
    check_trigger,
)
from agent.functions.options import check_anchored, parse_options
from agent.functions.scale_settings import DEPENDS_ON, parse_depends_on
from agent.functions.slimfaas_annotations import parse_slimfaas
from agent.functions.trigger_paths import Shape, parse_source
from agent.functions.values import InvalidValue

R = TypeVar("R", bound=Record)

_INDEXED = {
    App: ("name",),
    Fn: ("app_id", "name", "code"),
    Trigger: ("app_id", "fn_id", "name"),
    Revision: ("fn_id", "code"),
    StoredSecret: (),
}
_IMAGE_ID = re.compile(r"([\w][\w.:/-]*@)?sha256:[0-9a-f]{64}")


def noun(kind: type[Record]) -> str:
    return "function" if kind is Fn else kind.__name__.lower()


@dataclass(frozen=True)
class Change:
    """Applied all at once or not at all."""

    put: tuple[Record, ...] = ()
    remove: tuple[Record, ...] = ()

    @property
    def subject(self) -> Record:
        return (self.put or self.remove)[0]


class Contents:
    """Indexed, so that a change costs the same however many other records there are."""

    def __init__(self) -> None:
        self.records: dict[str, Record] = {}
        self._index: dict[Hashable, dict[str, Record]] = {}

    def all(self, kind: type[R], **fields: Any) -> list[R]:
        """Only by fields that are indexed."""
        groups = [self._index.get((kind, *pair), {}) for pair in fields.items()] or [
            self._index.get(kind, {})
        ]
        fewest, *others = sorted(groups, key=len)
        found = (record for record in fewest.values() if all(record.id in group for group in others))
        return cast(list[R], list(found if others else fewest.values()))

    def has(self, kind: type[Record], field: str, value: str) -> bool:
        return (kind, field, value) in self._index

    def find(self, kind: type[R], record_id: str) -> R | None:
        record = self.records.get(record_id)
        return record if isinstance(record, kind) else None

    def get(self, kind: type[R], record_id: str) -> R:
        if (record := self.find(kind, record_id)) is None:
            raise NotFound(f"{noun(kind)} not found: none has the id {record_id[:100]!r}")
        return record

    def apply(self, change: Change) -> Change:
        """Returns the change that undoes it."""
        before = {record.id: self.records.get(record.id) for record in change.put + change.remove}
        for record in change.put:
            self._replace(record.id, record)
        for record in change.remove:
            self._replace(record.id, None)
        added = (record for record in change.put if not before[record.id])
        return Change(tuple(filter(None, before.values())), tuple(added))

    @contextmanager
    def applied(self, change: Change) -> Iterator[None]:
        """It is in place during the block, which must not await."""
        undo = self.apply(change)
        try:
            yield
        finally:
            self.apply(undo)

    @contextmanager
    def trying(self, change: Change) -> Iterator[None]:
        """The same, but refuse a change that is invalid."""
        for record in change.put:
            check_alone(record)
        new = [record for record in change.put if record != self.records.get(record.id)]
        with self.applied(change):
            for record in new:
                self._check_beside_others(record)
            yield

    def removal(self, record: Record) -> Change:
        """Of a record, with all that belongs to it."""
        owned: list[Record] = []
        if isinstance(record, App):
            owned = [*self.all(Fn, app_id=record.id), *self.all(Trigger, app_id=record.id)]
        elif isinstance(record, Fn):
            owned = [*self.all(Trigger, fn_id=record.id)]
        return Change(remove=(record, *owned))

    def _replace(self, record_id: str, new: Record | None) -> None:
        old_keys, new_keys = set(_keys(self.records.get(record_id))), set(_keys(new))
        for key in old_keys - new_keys:
            del self._index[key][record_id]
            if not self._index[key]:
                del self._index[key]
        if new is None:
            self.records.pop(record_id, None)
            return
        self.records[record_id] = new
        for key in new_keys:
            self._index.setdefault(key, {})[record_id] = new

    def _check_beside_others(self, record: Record) -> None:
        def named(name: str) -> Iterable[Dependent]:
            return map(self._dependent, self.all(Fn, name=name))

        if isinstance(record, Trigger):
            self._check_place(record)
        elif isinstance(record, App | Fn):
            functions = [record] if isinstance(record, Fn) else self.all(Fn, app_id=record.id)
            refuse_cycles(with_needs(list(map(self._dependent, functions)), named))

    def _dependent(self, fn: Fn) -> Dependent:
        app = self.get(App, fn.app_id)
        given = fn.annotations.get(DEPENDS_ON, app.annotations.get(DEPENDS_ON))
        return Dependent(fn.name, app.name, parse_depends_on(given) if given else ())

    def _check_place(self, trigger: Trigger) -> None:
        self.get(App, trigger.app_id)
        if self.get(Fn, trigger.fn_id).app_id != trigger.app_id:
            raise InvalidValue(("fn_id",), "that function is in another app")
        if len(self.all(Trigger, fn_id=trigger.fn_id, name=trigger.name)) > 1:
            raise Conflict(f"a trigger named {trigger.name!r} already exists for this function")
        for other in self._index[_route(trigger)].values() if trigger.type == "http" else ():
            if isinstance(other, Trigger) and other.id != trigger.id:
                owner = self.get(Fn, other.fn_id).name
                raise Conflict(f"a trigger with the source {other.source} already exists, for {owner!r}")


Plan = Callable[[Contents], Change]


def check_alone(record: Record) -> None:
    if isinstance(record, Trigger):
        check_trigger(record)
    elif isinstance(record, StoredSecret):
        check_secret(record)
    elif isinstance(record, App):
        check_app(record)
        _check_settings(record)
    elif isinstance(record, Fn):
        check_fn(record)
        if not record.image.strip():
            raise InvalidValue(("image",), "is missing")
        if not record.image.isprintable() or ".." in record.image or set(record.image) & set(" ?#%"):
            raise InvalidValue(("image",), f"{record.image[:200]!r} is not an image's name")
        if record.image_id and (".." in record.image_id or not _IMAGE_ID.fullmatch(record.image_id)):
            raise InvalidValue(("image_id",), "is neither sha256:HEX nor NAME@sha256:HEX")
        _check_settings(record)


def _check_settings(record: App | Fn) -> None:
    check_anchored(parse_options(record.annotations))
    parse_slimfaas(record.annotations)


def _keys(record: Record | None) -> Iterator[Hashable]:
    if record is not None:
        yield (kind := type(record))
        yield from ((kind, name, getattr(record, name)) for name in _INDEXED[kind])
    if isinstance(record, Trigger) and record.type == "http":
        yield _route(record)


def _route(trigger: Trigger) -> tuple[str, Shape]:
    return trigger.app_id, parse_source(trigger.source)[0]
