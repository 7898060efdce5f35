"""The `SlimFaas/...` annotations. A value is a string as Kubernetes holds it, or plain data."""

from collections.abc import Callable
from typing import Annotated, Any, get_args

import msgspec
from msgspec import Meta, Struct

from agent.errors import suggestion
from agent.functions.model import MAX_TIMEOUT
from agent.functions.scale_settings import (
    Scale,
    Schedule,
    ignored_keys,
    parse_depends_on,
    parse_scale,
    parse_schedule,
)
from agent.functions.scraping import Scraping, parse_scraping
from agent.functions.values import InvalidValue, Upstream, convert, without_nulls
from agent.functions.visibility import PathRule, Subscription, parse_path_rules, parse_subscriptions

PREFIX = "SlimFaas/"
DEFAULT_HTTP_TIMEOUT = 120

Natural = Annotated[int, Meta(ge=0, le=2**31 - 1)]
Parallel = Annotated[int, Meta(ge=1, le=100_000)]
Delay = Annotated[float, Meta(ge=0, le=30 * MAX_TIMEOUT)]
Timeout = Annotated[float, Meta(gt=0, le=MAX_TIMEOUT)]


class RouteConfiguration(Upstream, frozen=True):
    http_timeout: Timeout | None = None


class Retries(RouteConfiguration, frozen=True):
    timeout_retries: tuple[Delay, ...] = (2, 4, 8)
    http_status_retries: tuple[Annotated[int, Meta(ge=100, le=599)], ...] = (500, 502, 503)

    def is_last(self, try_number: int) -> bool:
        return try_number > len(self.timeout_retries)

    def delay_after(self, try_number: int, status: int) -> float | None:
        """Seconds until the next try, if there is to be one."""
        if self.is_last(try_number) or status not in self.http_status_retries:
            return None
        return self.timeout_retries[try_number - 1]


class Configuration(Upstream, frozen=True):
    default_sync: RouteConfiguration = RouteConfiguration()
    default_async: Retries = Retries()
    default_publish: Retries = Retries()


class SlimFaasSettings(Upstream, frozen=True):
    function: bool = True
    replicas_min: Natural = 0
    replicas_at_start: Natural = 1
    replicas_start_as_soon_as_one_function_retrieve_a_request: bool = False
    depends_on: tuple[str, ...] = ()
    schedule: Schedule = Schedule()
    timeout_second_before_set_replicas_min: Natural | None = None
    number_parallel_request: Parallel = 10
    number_parallel_request_per_pod: Parallel = 10
    default_visibility: str = "Public"
    default_trust: str = "Trusted"
    paths_start_with_visibility: tuple[PathRule, ...] = ()
    subscribe_events: tuple[Subscription, ...] = ()
    configuration: Configuration = Configuration()
    scale: Scale = Scale()
    scraping: Scraping | None = None  # from `prometheus.io/...`

    @property
    def private(self) -> bool:
        return self.default_visibility == "Private"

    @property
    def trusted(self) -> bool:
        return self.default_trust == "Trusted"

    def subscribes_to(self, event: str) -> bool:
        return any(subscription.event == event for subscription in self.subscribe_events)


def _one_of(*words: str) -> Callable[..., str]:
    def parse(value: Any, *key: str) -> str:
        if (word := convert(value, str, *key).strip().capitalize()) not in words:
            raise InvalidValue(key, f"must be {' or '.join(words)}, not {value[:60]!r}")
        return word

    return parse


_PARSERS: dict[str, Callable[..., Any]] = {
    "default_visibility": _one_of("Public", "Private"),
    "default_trust": _one_of("Trusted", "Untrusted"),
    "paths_start_with_visibility": parse_path_rules,
    "subscribe_events": parse_subscriptions,
    "scale": lambda value, *_: parse_scale(value),
    "schedule": lambda value, *_: parse_schedule(value),
    "depends_on": lambda value, *_: parse_depends_on(value),
}
_FIELDS = {
    PREFIX + field.encode_name: field
    for field in msgspec.structs.fields(SlimFaasSettings)
    if field.name != "scraping"
}


def parse_slimfaas(annotations: dict[str, Any]) -> SlimFaasSettings:
    values: dict[str, Any] = {"scraping": parse_scraping(annotations)}
    for key, value in annotations.items():
        if not (field := _FIELDS.get(key)) or value is None or (isinstance(value, str) and not value.strip()):
            continue
        if parse := _PARSERS.get(field.name):
            values[field.name] = parse(value, "annotations", key)
        else:
            if isinstance(value, str):
                value = _from_string(key, value.strip(), field.type)
            values[field.name] = convert(without_nulls(value), field.type, "annotations", key)
    return SlimFaasSettings(**values)


def ignored_annotations(annotations: dict[str, Any]) -> list[tuple[str, str]]:
    """The annotation and a warning, for each key that looks like SlimFaas's and that we do not act on."""
    return ignored_keys(annotations, **{PREFIX + "Configuration": Configuration}) + [
        (key, f"the annotation {key} has no effect.{suggestion(key, _FIELDS)}")
        for key in annotations
        if key.lower().startswith(PREFIX.lower()) and key not in _FIELDS
    ]


def _from_string(key: str, text: str, kind: Any) -> Any:
    if not any(isinstance(option, type) and issubclass(option, Struct) for option in (kind, *get_args(kind))):
        return text
    try:
        return msgspec.json.decode(text)
    except (msgspec.DecodeError, RecursionError) as error:
        raise InvalidValue(("annotations", key), str(error)) from error
