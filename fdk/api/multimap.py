"""Read-only mappings in which a name can have several values."""

from __future__ import annotations

from collections.abc import Iterable, Iterator, Mapping

from fdk import wire


class MultiMap(Mapping[str, str]):
    """Ordered pairs. Indexing and `get` give a name's first value, `get_all` every one."""

    def __init__(self, pairs: Iterable[tuple[str, str]] = ()) -> None:
        self._pairs = list(pairs)
        self._values: dict[str, list[str]] = {}
        for name, value in self._pairs:
            self._values.setdefault(self._key(name), []).append(value)

    def get_all(self, name: str) -> list[str]:
        return list(self._values.get(self._key(name), ()))

    def pairs(self) -> list[tuple[str, str]]:
        """Every name and value as it arrived, repeats included."""
        return list(self._pairs)

    def _key(self, name: str) -> str:
        return name

    def __getitem__(self, name: str) -> str:
        return self._values[self._key(name)][0]

    def __iter__(self) -> Iterator[str]:
        return iter(self._values)

    def __len__(self) -> int:
        return len(self._values)

    def __repr__(self) -> str:
        return f"{type(self).__name__}({self._pairs!r})"


class Headers(MultiMap):
    """A `MultiMap` that ignores letter case. Its keys are in lower case; `pairs` keeps the spelling."""

    def _key(self, name: str) -> str:
        return name.lower()


def decode(raw: bytes) -> str:
    """Header bytes as text. Those that are not UTF-8 survive a round trip through `encode`."""
    return raw.decode("utf-8", "surrogateescape")


def encode(text: str) -> bytes:
    return text.encode("utf-8", "surrogateescape")


def decode_headers(headers: wire.Headers) -> Headers:
    return Headers((decode(name), decode(value)) for name, value in headers)


def parse_query(query: str) -> MultiMap:
    fields = (field.partition("=") for field in query.split("&") if field)
    return MultiMap((_unquote(name), _unquote(value)) for name, _, value in fields)


def _unquote(text: str) -> str:
    text = text.replace("+", " ")
    if "%" not in text:
        return text
    from urllib.parse import unquote  # milliseconds to import, and most queries need none of it

    return unquote(text)
