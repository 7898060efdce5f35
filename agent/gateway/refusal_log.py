"""The access log's lines for requests that are refused before they become calls."""

from collections.abc import Mapping

import trio

from agent.errors import StorageUnavailable
from agent.http.exchange import Exchange
from agent.http.messages import HttpError
from agent.http.router import Route
from agent.observability import access_log
from fdk import wire

_CALLING = ("function", "t", "invoke", "async-function", "publish-event")


def with_refusals_logged(routes: Mapping[str, Route]) -> dict[str, Route]:
    return {
        name: _logging(route) if access_log.enabled and name in _CALLING else route
        for name, route in routes.items()
    }


def _logging(route: Route) -> Route:
    async def logged(exchange: Exchange, rest: bytes) -> None:
        began = trio.current_time()
        try:
            await route(exchange, rest)
        except HttpError as error:
            if wire.find(error.headers, wire.CALL_ID) is None:  # a call has written its own line
                access_log.write(exchange.method, exchange.path, error.status, trio.current_time() - began)
            raise
        except StorageUnavailable:
            access_log.write(exchange.method, exchange.path, 503, trio.current_time() - began)
            raise

    return logged
