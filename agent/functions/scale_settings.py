"""The annotations `SlimFaas/Scale`, `Schedule` and `DependsOn`, checked, and with SlimFaas's defaults."""

import math
import re
from contextlib import suppress
from typing import Annotated, Any, TypeVar
from zoneinfo import ZoneInfo, ZoneInfoNotFoundError

import msgspec
import msgspec.inspect
from msgspec import Meta
from msgspec.structs import force_setattr

from agent.functions.ignored_keys import unknown_keys
from agent.functions.values import InvalidValue, Upstream, convert, without_nulls
from agent.observability.promql import QueryError, check_query

SCALE = "SlimFaas/Scale"
SCHEDULE = "SlimFaas/Schedule"
DEPENDS_ON = "SlimFaas/DependsOn"
DEFAULT_ZONE = "GB"

_MAX_TRIGGERS = 16
_MAX_POLICIES = 16
_MAX_DEPENDENCIES = 256
_MAX_TIMES = 288  # one for every five minutes
_TIME = re.compile(r"([01]?[0-9]|2[0-3]):([0-5]?[0-9])")

_Natural = Annotated[int, Meta(ge=0, le=2**31 - 1)]
T = TypeVar("T")


class Trigger(Upstream, frozen=True):
    query: str
    threshold: Annotated[float, Meta(gt=0)]
    metric_type: str = "AverageValue"
    metric_name: Annotated[str, Meta(max_length=256)] = ""

    def __post_init__(self) -> None:
        force_setattr(self, "metric_type", _choice("MetricType", self.metric_type, "AverageValue", "Value"))
        if math.isinf(self.threshold):
            raise ValueError("expected a finite number as Threshold")
        try:
            check_query(self.query)
        except QueryError as error:
            raise ValueError(f"{error}, in the Query") from error


class Policy(Upstream, frozen=True):
    type: str = "Percent"
    value: _Natural = 100
    period_seconds: _Natural = 15

    def __post_init__(self) -> None:
        force_setattr(self, "type", _choice("Type", self.type, "Percent", "Pods"))


def _choice(key: str, typed: str, *known: str) -> str:
    for name in known:
        if name.lower() == typed.lower():
            return name
    raise ValueError(f"expected {' or '.join(known)} as {key}, got {typed[:60]!r}")


class Direction(Upstream, frozen=True):
    stabilization_window_seconds: _Natural = 0
    policies: Annotated[tuple[Policy, ...], Meta(max_length=_MAX_POLICIES)] = ()


_DEFAULT_UP = Direction(0, (Policy("Percent", 100, 15), Policy("Pods", 4, 15)))
_DEFAULT_DOWN = Direction(300, (Policy("Percent", 100, 15),))


class Behavior(Upstream, frozen=True):
    scale_up: Direction = _DEFAULT_UP
    scale_down: Direction = _DEFAULT_DOWN

    def __post_init__(self) -> None:
        for name, default in ("scale_up", _DEFAULT_UP), ("scale_down", _DEFAULT_DOWN):
            given: Direction = getattr(self, name)
            if not given.policies:
                force_setattr(self, name, Direction(given.stabilization_window_seconds, default.policies))


class Scale(Upstream, frozen=True):
    replica_max: Annotated[int, Meta(ge=1)] | None = None
    triggers: Annotated[tuple[Trigger, ...], Meta(max_length=_MAX_TRIGGERS)] = ()
    behavior: Behavior = Behavior()
    scrape_interval_milliseconds: Annotated[int, Meta(ge=1000, le=300_000)] | None = None


class ScaleDownTimeout(Upstream, frozen=True):
    time: str
    value: _Natural

    def __post_init__(self) -> None:
        minute_of_day(self.time)


class Day(Upstream, frozen=True):
    wake_up: Annotated[tuple[str, ...], Meta(max_length=_MAX_TIMES)] = ()
    scale_down_timeout: Annotated[tuple[ScaleDownTimeout, ...], Meta(max_length=_MAX_TIMES)] = ()

    def __post_init__(self) -> None:
        for time in self.wake_up:
            minute_of_day(time, "WakeUp")


class Schedule(Upstream, frozen=True):
    time_zone_id: str = msgspec.field(default=DEFAULT_ZONE, name="TimeZoneID")
    default: Day = Day()

    def __post_init__(self) -> None:
        if self.time_zone_id != DEFAULT_ZONE:
            try:
                ZoneInfo(self.time_zone_id)
            except (ZoneInfoNotFoundError, ValueError, OSError, TypeError, RecursionError) as error:
                expected = "expected an IANA zone such as Europe/Paris as TimeZoneID"
                raise ValueError(f"{expected}, got {self.time_zone_id[:60]!r}") from error


def minute_of_day(time: str, key: str = "Time") -> int:
    if not (match := _TIME.fullmatch(time.strip())):
        raise ValueError(f"expected a time from 00:00 to 23:59 as {key}, got {time[:60]!r}")
    return int(match[1]) * 60 + int(match[2])


def parse_scale(value: Any) -> Scale:
    """From JSON text or plain data. Raises `InvalidValue`."""
    return _parse(SCALE, value, Scale)


def parse_schedule(value: Any) -> Schedule:
    return _parse(SCHEDULE, value, Schedule)


def parse_depends_on(value: Any) -> tuple[str, ...]:
    """From a list, a JSON array, or names between commas. Raises `InvalidValue`."""
    if isinstance(value, str):
        value = _plain(DEPENDS_ON, value) if value.lstrip().startswith("[") else value.split(",")
    typed = convert([] if value is None else value, list[str], "annotations", DEPENDS_ON)
    names = tuple(dict.fromkeys(filter(None, map(str.strip, typed))))
    if len(names) > _MAX_DEPENDENCIES:
        raise InvalidValue(("annotations", DEPENDS_ON), f"names more than {_MAX_DEPENDENCIES} functions")
    for name in names:
        # An unknown name counts as ready, so a slip such as a missing comma would go unnoticed.
        if re.search(r"""[\s,"'\[\]{}]""", name):
            problem = f"expected function names between commas, or a JSON array, got {name[:60]!r}"
            raise InvalidValue(("annotations", DEPENDS_ON), problem)
    return names


def ignored_keys(annotations: dict[str, Any], **others: type) -> list[tuple[str, str]]:
    """The annotation and a warning, for each key that we do not know in `Scale`, `Schedule` or `others`."""
    warnings = []
    for key, kind in {SCALE: Scale, SCHEDULE: Schedule, **others}.items():
        with suppress(InvalidValue):  # parsing reports that
            unknown = unknown_keys(_plain(key, annotations.get(key)), kind)
            warnings += [(key, f"{name} in {key} has no effect.{advice}") for name, advice in unknown]
    return warnings


def _parse(key: str, value: Any, kind: type[T]) -> T:
    return convert(_plain(key, value), kind, "annotations", key)


def _plain(key: str, value: Any) -> Any:
    try:
        if isinstance(value, str):
            value = msgspec.json.decode(value) if value.strip() else None
        return {} if value is None else without_nulls(value)
    except (msgspec.DecodeError, UnicodeError, RecursionError) as error:
        raise InvalidValue(("annotations", key), str(error)) from error
