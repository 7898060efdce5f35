"""Letting the pages of chosen sites use routes from a browser."""

from collections.abc import Collection, Mapping
from contextlib import suppress

import trio

from agent.http.exchange import Exchange
from agent.http.messages import ClientGone, HttpError, Response, discard
from agent.http.router import Route
from fdk.wire import Headers, find

# On these, a preflight can reach the function, which alone knows whether it takes cookies.
_ASKING_THE_FUNCTION = ("function", "t")
_DISCARD_TIME = 1


def with_cors(routes: Mapping[str, Route], origins: Collection[str]) -> Mapping[str, Route]:
    if not origins:
        return routes
    return {
        first: _with_cors(route, origins, asks=first in _ASKING_THE_FUNCTION)
        for first, route in routes.items()
    }


def is_preflight(exchange: Exchange) -> bool:
    """Whether a browser asks if it may send a request."""
    return exchange.method == b"OPTIONS" and all(
        find(exchange.headers, name) for name in (b"origin", b"access-control-request-method")
    )


def refuse_preflight(exchange: Exchange) -> None:
    """For a route that would take the question for the request. One from a chosen site never gets there."""
    if is_preflight(exchange):
        raise HttpError(403, "that site's pages may not use this route. Name the site with --cors-origin.")


def _with_cors(route: Route, origins: Collection[str], *, asks: bool) -> Route:
    async def cross_origin(exchange: Exchange, rest: bytes) -> None:
        origin = find(exchange.headers, b"origin")
        exchange.default_headers.append((b"Vary", b"Origin"))
        if origin and ("*" in origins or origin.decode("latin-1").lower() in origins):
            exchange.default_headers += [
                (b"Access-Control-Allow-Origin", b"*" if "*" in origins else origin),
                (b"Access-Control-Expose-Headers", b"*"),
            ]
            if is_preflight(exchange):
                exchange.default_headers += _allowing_what_is_asked(exchange.headers)
                if not asks:
                    return await exchange.respond(Response(204))
                exchange.substitute = _ours_unless_it_allows_credentials
        return await route(exchange, rest)

    return cross_origin


def _allowing_what_is_asked(request: Headers) -> Headers:
    method = find(request, b"access-control-request-method") or b""
    headers = [(b"Access-Control-Allow-Methods", method), (b"Access-Control-Max-Age", b"600")]
    if asked := find(request, b"access-control-request-headers"):
        headers.append((b"Access-Control-Allow-Headers", asked))
    return headers


async def _ours_unless_it_allows_credentials(response: Response) -> Response:
    """So the preflight passes even if the function is private, fails, or knows nothing of OPTIONS."""
    if response.status < 300 and find(response.headers, b"access-control-allow-credentials") == b"true":
        return response
    with trio.move_on_after(_DISCARD_TIME), suppress(ClientGone):  # an unread answer can cost its replica
        await discard(response.body)
    return Response(204)
