"""A request that code makes, and the result that it gets. `fdk.agent` and `fdk.testing` share these."""

import json
from collections.abc import Iterable, Mapping
from dataclasses import dataclass
from typing import Any, TypedDict
from urllib.parse import urlencode

from fdk import wire
from fdk.api.json_values import dumps
from fdk.api.multimap import Headers, encode
from fdk.api.response import HeadersLike, header_pairs


class Contents(TypedDict, total=False):
    method: str  # POST if there is a body, else GET
    query: Mapping[str, str | list[str]]
    headers: HeadersLike
    body: bytes | str | Iterable[bytes]
    json: Any


@dataclass(frozen=True)
class Result:
    """A response as its caller gets it. In a test, `pieces` shows how a streamed body was divided."""

    status: int
    headers: Headers
    pieces: list[bytes]

    @property
    def body(self) -> bytes:
        return b"".join(self.pieces)

    @property
    def text(self) -> str:
        return self.body.decode()

    def json(self) -> Any:
        return json.loads(self.body)


def check_options(options: Contents, kind: type) -> None:
    if unknown := options.keys() - kind.__annotations__.keys():
        raise TypeError(f"unknown option {min(unknown)!r}; the options are {', '.join(kind.__annotations__)}")
    if "json" in options and "body" in options:
        raise TypeError("give either json or body, not both")


def encode_contents(
    path: str, options: Contents
) -> tuple[str, str, wire.Headers, bytes | Iterable[bytes] | None]:
    """The method, the path with its query, the headers, and any body."""
    if not path.startswith("/"):
        raise ValueError(f"the path must start with a slash, as in '/{path}'")
    if query := options.get("query"):
        path += ("&" if "?" in path else "?") + urlencode(query, doseq=True)
    headers = [(encode(name), _bytes(value)) for name, value in header_pairs(options.get("headers", ()))]
    body = dumps(options["json"]) if "json" in options else options.get("body")
    if "json" in options and wire.find(headers, b"Content-Type") is None:
        headers.append((b"Content-Type", b"application/json"))
    method = options.get("method", "GET" if body is None else "POST").upper()
    return method, path, headers, encode(body) if isinstance(body, str) else body


def _bytes(value: object) -> bytes:
    return value if isinstance(value, bytes) else encode(str(value))
