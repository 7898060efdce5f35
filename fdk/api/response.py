"""What a handler returns when a body alone is not enough."""

from __future__ import annotations

from collections.abc import Iterable, Mapping

from fdk.api.multimap import MultiMap

HeaderValue = str | bytes | int
HeadersLike = Mapping[str, HeaderValue | list[str] | tuple[str, ...]] | Iterable[tuple[str, HeaderValue]]


class Response:
    """A body, which is anything a handler may return, with a status and headers.

    To repeat a header, give pairs, or a list as its value. `headers` is kept as a list of pairs.
    """

    guesses_type = True  # from the body, if the headers have no Content-Type

    def __init__(self, body: object = None, status: int = 200, headers: HeadersLike | None = None) -> None:
        self.body = body
        self.status = status
        self.headers = header_pairs(headers) if headers else []

    def __repr__(self) -> str:
        return f"<Response {self.status}>"


def header_pairs(headers: HeadersLike) -> list[tuple[str, HeaderValue]]:
    if isinstance(headers, MultiMap):
        return [*headers.pairs()]
    pairs: list[tuple[str, HeaderValue]] = []
    for name, value in headers.items() if isinstance(headers, Mapping) else headers:
        if isinstance(value, list | tuple):
            pairs.extend((name, item) for item in value)
        else:
            pairs.append((name, value))
    return pairs
