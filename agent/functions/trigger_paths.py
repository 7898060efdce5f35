"""Matching a request's path against HTTP triggers' patterns.

A source is a path whose segments may be `{parameters}`, and whose last may be the wildcard `*`.
Where several match, the first segment that differs decides: text, then parameter, then wildcard.
"""

import re
from dataclasses import dataclass, field
from typing import Generic, TypeVar
from urllib.parse import quote_from_bytes, unquote_to_bytes

from agent.functions.values import InvalidValue

T = TypeVar("T")

_PARAMETER = re.compile(r"\{([A-Za-z_]\w*)\}", re.ASCII)
_WILDCARD = "*"
_MAX_SEGMENTS = 64

# What is left of a source without its parameters' names. Two of one shape match the same paths.
Shape = tuple[bytes | str, ...]


def parse_source(source: str) -> tuple[Shape, tuple[str, ...]]:
    """A source's shape, and its parameters' names."""
    if not source.startswith("/"):
        raise InvalidValue(("source",), f"must start with /, as in '/{source}'")
    segments = source[1:].split("/")
    if len(segments) > _MAX_SEGMENTS:
        raise InvalidValue(("source",), f"has more than {_MAX_SEGMENTS} segments")
    shape: list[bytes | str] = []
    names: list[str] = []
    for position, segment in enumerate(segments, 1):
        if parameter := _PARAMETER.fullmatch(segment):
            if parameter[1] in names:
                raise InvalidValue(("source",), f"has the parameter {segment} twice")
            names.append(parameter[1])
            shape.append("{}")
        elif segment == _WILDCARD and position == len(segments):
            shape.append(_WILDCARD)
        elif segment == _WILDCARD or "{" in segment or "}" in segment:
            raise InvalidValue(("source",), "a {parameter} must be a whole segment, and * the last one")
        else:
            shape.append(unquote_to_bytes(segment))
    return tuple(shape), tuple(names)


@dataclass(frozen=True, slots=True)
class Match(Generic[T]):
    target: T
    path: bytes  # what the wildcard covered, as it was sent
    params: bytes  # as a query string


@dataclass(slots=True)
class Routes(Generic[T]):
    """A tree with one level for each segment, so that a lookup does not slow with their number."""

    _children: dict[bytes | str, "Routes[T]"] = field(default_factory=dict)
    _end: tuple[T, tuple[str, ...]] | None = None

    def add(self, source: str, target: T) -> None:
        shape, names = parse_source(source)
        node = self
        for segment in shape:
            node = node._children.setdefault(segment, Routes())
        node._end = (target, names)

    def remove(self, source: str, target: T) -> None:
        """Unless another target has taken that source since."""
        self._remove(parse_source(source)[0], target)

    def is_empty(self) -> bool:
        return not (self._end or self._children)

    def _remove(self, shape: Shape, target: T) -> None:
        if not shape:
            self._end = None if self._end and self._end[0] is target else self._end
        elif child := self._children.get(shape[0]):
            child._remove(shape[1:], target)
            if child.is_empty():
                del self._children[shape[0]]

    def match(self, path: bytes) -> Match[T] | None:
        return self._match(path[1:].split(b"/", _MAX_SEGMENTS), ())

    def _match(self, segments: list[bytes], values: tuple[bytes, ...]) -> Match[T] | None:
        if not segments:
            if self._end:
                return self._found(b"/", values)
        else:
            first, rest = unquote_to_bytes(segments[0]), segments[1:]
            if (child := self._children.get(first)) and (match := child._match(rest, values)):
                return match
            if (
                first
                and (child := self._children.get("{}"))
                and (match := child._match(rest, (*values, first)))
            ):
                return match
        if child := self._children.get(_WILDCARD):
            path = b"/".join(segments)
            return child._found(b"/" + path, (*values, unquote_to_bytes(path)), _WILDCARD)
        return None

    def _found(self, path: bytes, values: tuple[bytes, ...], *extra_names: str) -> Match[T]:
        assert self._end
        target, names = self._end
        pairs = zip(names + extra_names, values, strict=True)
        return Match(
            target, path, "&".join(f"{name}={quote_from_bytes(value)}" for name, value in pairs).encode()
        )
