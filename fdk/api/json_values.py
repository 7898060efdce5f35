"""JSON for the values that programs commonly hold, beyond those that `json` knows."""

from __future__ import annotations

import json
import sys

TYPE_CHECKING = False
if TYPE_CHECKING:
    from datetime import timedelta
    from typing import Any

_PLAIN_KEYS = (str, int, float, type(None))
_PLAIN_VALUES = (*_PLAIN_KEYS, dict, list, tuple)


def dumps(value: object, **options: Any) -> str:
    """`json.dumps`, for more types. Its errors name a type, and never quote a value."""
    try:
        return json.dumps(value, default=_simplify, **options)
    except TypeError:
        pass  # `default` is not asked about keys, and only a value with unusual ones should pay for a copy
    return json.dumps(_with_plain_keys(value), **options)


def _simplify(value: Any) -> Any:
    """One step towards JSON. What the result contains may need more."""
    if _is(value, "datetime", "date", "time"):
        return value.isoformat()
    if _is(value, "uuid", "UUID") or _is(value, "decimal", "Decimal"):
        return str(value)  # as a number, a decimal would lose digits in most readers
    if _is(value, "enum", "Enum"):
        return value.value
    if isinstance(value, set | frozenset):
        try:
            return sorted(value)  # or else each replica would give its own order
        except TypeError:
            return list(value)
    if hasattr(type(value), "__dataclass_fields__"):
        from dataclasses import fields

        return {field.name: getattr(value, field.name) for field in fields(value)}
    if _is(value, "datetime", "timedelta"):
        return _duration(value)
    return _simplify_model(value)


def _simplify_model(value: Any) -> Any:
    """Each library knows its own aliases, exclusions and secrets."""
    kind = type(value).__name__
    try:
        if _is(value, "msgspec", "Struct"):
            return sys.modules["msgspec"].to_builtins(value, enc_hook=_simplify)
        if _is(value, "pydantic.main", "BaseModel") or _is(value, "pydantic.v1.main", "BaseModel"):
            if hasattr(value, "model_dump"):
                return value.model_dump(mode="json", by_alias=True)
            return json.loads(value.json(by_alias=True))
    except (TypeError, ValueError) as error:  # whose text may quote the data
        raise ValueError(f"the {kind} could not be serialised") from error
    raise TypeError(f"convert the {kind} to a dict, list, str or number")


def _is(value: object, module_name: str, *class_names: str) -> bool:
    """`isinstance` with no import: a class that nobody has imported has no instances."""
    module = sys.modules.get(module_name)
    return any(isinstance(value, getattr(module, name, ())) for name in class_names)


def _duration(delta: timedelta) -> str:
    """ISO 8601, in days and seconds."""
    size = abs(delta)
    seconds = f"{size.seconds}.{size.microseconds:06}".rstrip("0").rstrip(".")
    sign, days = "-" if delta.days < 0 else "", f"{size.days}D" if size.days else ""
    return f"{sign}P{days}" + ("" if days and seconds == "0" else f"T{seconds}S")


def _with_plain_keys(value: object) -> object:
    if not isinstance(value, _PLAIN_VALUES):
        return _with_plain_keys(_simplify(value))
    if isinstance(value, dict):
        return {_plain_key(key): _with_plain_keys(item) for key, item in value.items()}
    if isinstance(value, list | tuple):
        return [_with_plain_keys(item) for item in value]
    return value


def _plain_key(key: object) -> object:
    plain = key if isinstance(key, _PLAIN_VALUES) else _with_plain_keys(key)
    if not isinstance(plain, _PLAIN_KEYS):
        raise TypeError(f"convert the {type(key).__name__} that is a key to a str")
    return plain
