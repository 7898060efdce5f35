"""Choosing a route by the first segment of the path."""

from collections.abc import Awaitable, Callable, Mapping
from urllib.parse import unquote

from agent.errors import StorageUnavailable
from agent.http.exchange import Exchange
from agent.http.messages import HttpError

# A route gets the rest of the path as it was sent: nothing, or something that starts with a slash.
Route = Callable[[Exchange, bytes], Awaitable[None]]


class Router:
    def __init__(self, routes: Mapping[str, Route]) -> None:
        self._routes = routes

    async def __call__(self, exchange: Exchange) -> None:
        first, rest = shift(exchange.path)
        route = self._routes.get(first)
        if route is None or not exchange.path.startswith(b"/"):
            raise no_route(exchange)
        try:
            await route(exchange, rest)
        except StorageUnavailable as error:
            raise HttpError(503, str(error), [(b"Retry-After", b"5")]) from error


def shift(path: bytes) -> tuple[str, bytes]:
    """A path's first segment, decoded, and the rest, untouched."""
    first, slash, rest = path[1:].partition(b"/")
    return unquote(first.decode()), slash + rest


def segments(exchange: Exchange, rest: bytes, count: int) -> list[str]:
    """The rest of a path that must have just so many segments, decoded."""
    parts = rest.removesuffix(b"/").split(b"/")[1:]
    if len(parts) != count:
        raise no_route(exchange)
    return [unquote(part.decode()) for part in parts]


def no_route(exchange: Exchange) -> HttpError:
    return HttpError(404, f"no route for {exchange.method.decode()} {exchange.path[:200].decode()}")


def require(exchange: Exchange, *methods: bytes) -> None:
    if b"GET" in methods:
        methods += (b"HEAD",)
    if exchange.method not in methods:
        allowed = b", ".join(methods)
        message = f"{exchange.method.decode()} is not allowed on {exchange.path[:200].decode()}"
        raise HttpError(405, f"{message}; use {allowed.decode()}", [(b"Allow", allowed)])
