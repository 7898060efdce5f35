"""Letting the pages of chosen sites use routes from a browser."""

from collections.abc import Collection, Mapping

from agent.http.exchange import Exchange
from agent.http.messages import HttpError, Response
from agent.http.router import Route
from fdk.wire import Headers, find


def with_cors(routes: Mapping[str, Route], origins: Collection[str]) -> Mapping[str, Route]:
    return {first: _with_cors(route, origins) for first, route in routes.items()} if origins else routes


def is_preflight(exchange: Exchange) -> bool:
    """Whether a browser asks if it may send a request."""
    return exchange.method == b"OPTIONS" and all(
        find(exchange.headers, name) for name in (b"origin", b"access-control-request-method")
    )


def refuse_preflight(exchange: Exchange) -> None:
    """For a route that would take the question for the request. One from a chosen site never gets there."""
    if is_preflight(exchange):
        raise HttpError(403, "that site's pages may not use this route. Name the site with --cors-origin.")


def _with_cors(route: Route, origins: Collection[str]) -> Route:
    async def cross_origin(exchange: Exchange, rest: bytes) -> None:
        origin = find(exchange.headers, b"origin")
        exchange.default_headers.append((b"Vary", b"Origin"))
        if origin and ("*" in origins or origin.decode("latin-1").lower() in origins):
            exchange.default_headers += [
                (b"Access-Control-Allow-Origin", b"*" if "*" in origins else origin),
                (b"Access-Control-Expose-Headers", b"*"),
            ]
            if is_preflight(exchange):
                # The function is not asked, since one that ignores the method would do its work twice.
                # A page can read an answer to its cookies only if the function allows that there too.
                cookies = [] if "*" in origins else [(b"Access-Control-Allow-Credentials", b"true")]
                return await exchange.respond(
                    Response(204, _allowing_what_is_asked(exchange.headers) + cookies)
                )
        return await route(exchange, rest)

    return cross_origin


def _allowing_what_is_asked(request: Headers) -> Headers:
    method = find(request, b"access-control-request-method") or b""
    headers = [(b"Access-Control-Allow-Methods", method), (b"Access-Control-Max-Age", b"600")]
    if asked := find(request, b"access-control-request-headers"):
        headers.append((b"Access-Control-Allow-Headers", asked))
    return headers
