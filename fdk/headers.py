"""Official interface: the header mapping, on dicts whose values are one string or a list of them."""

from collections.abc import Mapping
from typing import Any

from fdk import constants

_NEVER_PREFIXED = (constants.CONTENT_TYPE, constants.FN_FDK_VERSION, constants.FN_FDK_RUNTIME)


def push_header(input_map: dict[str, Any], key: str, value: Any) -> None:
    """Add a value, or a list of them. A name that is already there gets a flat list."""
    input_map[key] = _as_list(input_map[key]) + _as_list(value) if key in input_map else value


def encap_headers(headers: Mapping[str, Any] | None, status: int | None = None) -> dict[str, Any]:
    """Give an HTTP message's headers the gateway prefix, unless they have it already."""
    wrapped: dict[str, Any] = {}
    for name, value in (headers or {}).items():
        name = name.lower()
        if name in _NEVER_PREFIXED:
            wrapped[name] = value
        else:
            push_header(
                wrapped, constants.FN_HTTP_PREFIX + name.removeprefix(constants.FN_HTTP_PREFIX), value
            )
    if status is not None:
        wrapped[constants.FN_HTTP_STATUS] = str(status)
    return wrapped


def decap_headers(hdsr: Mapping[str, Any] | None, merge: bool = True) -> dict[str, Any]:
    """Remove the gateway prefix. With `merge`, keep the headers that never had it too."""
    unwrapped: dict[str, Any] = {}
    for name, value in (hdsr or {}).items():
        name = name.lower()
        if name.startswith(constants.FN_HTTP_PREFIX):
            push_header(unwrapped, name.removeprefix(constants.FN_HTTP_PREFIX), value)
        elif merge:
            unwrapped.setdefault(name, value)
    return unwrapped


def _as_list(value: Any) -> list[Any]:
    return value if isinstance(value, list) else [value]
