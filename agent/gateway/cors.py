"""Letting the pages of chosen sites use routes from a browser."""

from collections.abc import Collection, Mapping

from agent.http.exchange import Exchange
from agent.http.messages import Response
from agent.http.router import Route
from fdk.wire import find


def with_cors(routes: Mapping[str, Route], origins: Collection[str]) -> Mapping[str, Route]:
    return {first: _with_cors(route, origins) for first, route in routes.items()} if origins else routes


def _with_cors(route: Route, origins: Collection[str]) -> Route:
    async def cross_origin(exchange: Exchange, rest: bytes) -> None:
        origin = find(exchange.headers, b"origin")
        exchange.default_headers.append((b"Vary", b"Origin"))
        if origin and ("*" in origins or origin.decode("latin-1").lower() in origins):
            exchange.default_headers += [
                (b"Access-Control-Allow-Origin", b"*" if "*" in origins else origin),
                (b"Access-Control-Expose-Headers", b"*"),
            ]
            method = find(exchange.headers, b"access-control-request-method")
            if exchange.method == b"OPTIONS" and method:
                headers = [(b"Access-Control-Allow-Methods", method), (b"Access-Control-Max-Age", b"600")]
                if asked := find(exchange.headers, b"access-control-request-headers"):
                    headers.append((b"Access-Control-Allow-Headers", asked))
                return await exchange.respond(Response(204, headers))
        return await route(exchange, rest)

    return cross_origin
