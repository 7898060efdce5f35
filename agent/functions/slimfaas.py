"""The `SlimFaas/...` annotations. A value is a string as Kubernetes holds it, or plain data."""

from typing import Annotated, Any, get_args

import msgspec
from msgspec import Meta, Struct

from agent.errors import suggestion
from agent.functions.model import MAX_TIMEOUT
from agent.functions.values import InvalidValue, convert

PREFIX = "SlimFaas/"
DEFAULT_HTTP_TIMEOUT = 120

Natural = Annotated[int, Meta(ge=0)]
Positive = Annotated[int, Meta(ge=1)]
Timeout = Annotated[float, Meta(gt=0, le=MAX_TIMEOUT)]


class _Upstream(Struct, frozen=True, rename="pascal"):
    """Field names are SlimFaas's, in snake case."""


class RouteConfiguration(_Upstream, frozen=True):
    http_timeout: Timeout | None = None


class Configuration(_Upstream, frozen=True):
    default_sync: RouteConfiguration = RouteConfiguration()


class Scale(_Upstream, frozen=True):
    replica_max: Positive | None = None


class SlimFaasSettings(_Upstream, frozen=True):
    function: bool = True
    replicas_min: Natural = 0
    timeout_second_before_set_replicas_min: Natural | None = None
    configuration: Configuration = Configuration()
    scale: Scale = Scale()


_FIELDS = {PREFIX + field.encode_name: field for field in msgspec.structs.fields(SlimFaasSettings)}


def parse_slimfaas(annotations: dict[str, Any]) -> SlimFaasSettings:
    values = {}
    for key, value in annotations.items():
        if (field := _FIELDS.get(key)) and value not in (None, ""):
            if isinstance(value, str):
                value = _from_string(key, value.strip(), field.type)
            values[field.name] = convert(_without_nulls(value), field.type, "annotations", key)
    return SlimFaasSettings(**values)


def ignored_annotations(annotations: dict[str, Any]) -> dict[str, str]:
    """A warning for each key that looks like one of SlimFaas's, and that we do not act on."""
    return {
        key: f"the annotation {key} has no effect.{suggestion(key, _FIELDS)}"
        for key in annotations
        if key.lower().startswith(PREFIX.lower()) and key not in _FIELDS
    }


def _from_string(key: str, text: str, kind: Any) -> Any:
    if not any(isinstance(option, type) and issubclass(option, Struct) for option in (kind, *get_args(kind))):
        return text
    try:
        return msgspec.json.decode(text)
    except (msgspec.DecodeError, RecursionError) as error:
        raise InvalidValue(("annotations", key), str(error)) from error


def _without_nulls(value: Any) -> Any:
    """SlimFaas reads a null field as a missing one."""
    if isinstance(value, dict):
        return {key: _without_nulls(item) for key, item in value.items() if item is not None}
    return value
