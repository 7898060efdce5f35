"""A set of Fn's objects, the changes that can be made to it, and the rules between objects. No I/O."""

from collections.abc import Iterable, Iterator
from dataclasses import dataclass, field
from typing import Any, TypeVar

from agent.errors import UserError
from agent.functions.dependencies import Dependent, refuse_cycles
from agent.functions.model import App, Fn, Record, Trigger, check_app, check_fn, check_trigger
from agent.functions.options import check_anchored, parse_options
from agent.functions.routes import Shape, parse_source
from agent.functions.scale_settings import DEPENDS_ON, parse_depends_on
from agent.functions.slimfaas import parse_slimfaas
from agent.functions.values import InvalidValue

R = TypeVar("R", bound=Record)


class NotFound(UserError):
    pass


class Conflict(UserError):
    pass


def noun(kind: type[Record]) -> str:
    return "function" if kind is Fn else kind.__name__.lower()


@dataclass(frozen=True)
class Change:
    """Applied all at once or not at all. Its first record is what it is about."""

    put: tuple[Record, ...] = ()
    remove: tuple[Record, ...] = ()


@dataclass(frozen=True)
class Contents:
    records: dict[str, Record] = field(default_factory=dict)

    @classmethod
    def of(cls, records: Iterable[Record]) -> "Contents":
        return cls({record.id: record for record in records})

    def all(self, kind: type[R], **fields: Any) -> Iterator[R]:
        for record in self.records.values():
            if isinstance(record, kind) and all(getattr(record, key) == fields[key] for key in fields):
                yield record

    def find(self, kind: type[R], record_id: str) -> R | None:
        record = self.records.get(record_id)
        return record if isinstance(record, kind) else None

    def get(self, kind: type[R], record_id: str) -> R:
        if (record := self.find(kind, record_id)) is None:
            raise NotFound(f"{noun(kind)} not found: none has the id {record_id[:100]!r}")
        return record

    def after(self, change: Change) -> "Contents":
        records = self.records | {record.id: record for record in change.put}
        for record in change.remove:
            records.pop(record.id, None)
        return Contents(records)

    def removal(self, record: Record) -> Change:
        """Of a record, with all that belongs to it."""
        owned: list[Record] = []
        if isinstance(record, App):
            owned = [*self.all(Fn, app_id=record.id), *self.all(Trigger, app_id=record.id)]
        elif isinstance(record, Fn):
            owned = [*self.all(Trigger, fn_id=record.id)]
        return Change(remove=(record, *owned))

    def check(self, record: Record) -> None:
        """Refuse one of our records if it is invalid, alone or beside the others."""
        if isinstance(record, Trigger):
            check_trigger(record)
            self._check_place(record)
            return
        if isinstance(record, App):
            check_app(record)
        elif isinstance(record, Fn):
            check_fn(record)
            if not record.image.strip():
                raise InvalidValue(("image",), "is missing")
            if not record.image.isprintable() or ".." in record.image or set(record.image) & set(" ?#%"):
                raise InvalidValue(("image",), f"{record.image[:200]!r} is not an image's name")
        check_anchored(parse_options(record.annotations))
        if parse_slimfaas(record.annotations).depends_on or isinstance(record, Fn):
            refuse_cycles(map(self._dependent, self.all(Fn)))

    def _dependent(self, fn: Fn) -> Dependent:
        app = self.get(App, fn.app_id)
        given = fn.annotations.get(DEPENDS_ON, app.annotations.get(DEPENDS_ON))
        return Dependent(fn.name, app.name, parse_depends_on(given) if given else ())

    def _check_place(self, trigger: Trigger) -> None:
        self.get(App, trigger.app_id)
        if self.get(Fn, trigger.fn_id).app_id != trigger.app_id:
            raise InvalidValue(("fn_id",), "that function is in another app")
        for other in self.all(Trigger, app_id=trigger.app_id):
            if other.id == trigger.id:
                continue
            if (other.fn_id, other.name) == (trigger.fn_id, trigger.name):
                raise Conflict(f"a trigger named {trigger.name!r} already exists for this function")
            if other.type == trigger.type == "http" and _shape(other) == _shape(trigger):
                owner = self.get(Fn, other.fn_id).name
                raise Conflict(f"a trigger with the source {other.source} already exists, for {owner!r}")


def _shape(trigger: Trigger) -> Shape:
    return parse_source(trigger.source)[0]
