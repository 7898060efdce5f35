"""The routes that say how the agent and its functions are."""

from collections.abc import Callable

from agent import __version__
from agent.dispatch.function import Function
from agent.gateway.calls import find_function
from agent.gateway.router import Route, no_route, require, shift
from agent.http.exchange import Exchange
from agent.http.messages import Response, json_response, text_response
from agent.registry import Registry


class StatusRoutes:
    def __init__(self, registry: Registry) -> None:
        self._registry = registry

    def routes(self) -> dict[str, Route]:
        return {
            "": _page(lambda: json_response({"hello": "world!", "goto": "/status-functions"})),
            "health": _page(lambda: text_response("OK"), any_method=True),
            # Listening is the last step of starting and the first of draining, so to answer is to be ready.
            "ready": _page(lambda: text_response("READY"), any_method=True),
            "version": _page(lambda: json_response({"version": __version__})),
            "status-functions": _page(lambda: json_response([self._status(f) for f in self._registry])),
            "status-function": self.one_function,
        }

    async def one_function(self, exchange: Exchange, rest: bytes) -> None:
        name, rest = shift(rest)
        page = _page(lambda: json_response(self._status(find_function(self._registry, name))))
        await page(exchange, rest)

    def _status(self, function: Function) -> dict[str, object]:
        ready = len(function.pool.members)
        return {
            "NumberReady": ready,
            "NumberRequested": ready + self._registry.fleet_of(function).starting,
            "PodType": "Deployment",
            "Visibility": "Public",
            "Name": self._registry.name_of(function),
        }


def _page(render: Callable[[], Response], any_method: bool = False) -> Route:
    async def route(exchange: Exchange, rest: bytes) -> None:
        if rest not in (b"", b"/"):
            raise no_route(exchange)
        if not any_method:
            require(exchange, b"GET")
        await exchange.respond(render())

    return route
