"""The routes that say how the agent and its functions are, and those that wake functions."""

from agent import __version__
from agent.catalog.registry import Registry
from agent.dispatch.function import Function
from agent.gateway.targets import Targets
from agent.http.exchange import Exchange
from agent.http.messages import HttpError, Response, json_response, text_response
from agent.http.router import Route, require, segments


class StatusRoutes:
    def __init__(self, targets: Targets, registry: Registry) -> None:
        self._targets = targets
        self._registry = registry

    def routes(self) -> dict[str, Route]:
        return {
            "": _page(json_response({"hello": "world!", "goto": "/status-functions"})),
            "health": _page(text_response("OK"), any_method=True),
            # Listening is the last step of starting and the first of draining, so to answer is to be ready.
            "ready": _page(text_response("READY"), any_method=True),
            "version": _page(json_response({"version": __version__})),
            "status-functions": self.all_functions,
            "status-function": self.one_function,
            "wake-functions": self.wake_all,
            "wake-function": self.wake_one,
        }

    async def all_functions(self, exchange: Exchange, rest: bytes) -> None:
        segments(exchange, rest, 0)
        require(exchange, b"GET")
        visible = self._targets.visible(exchange)
        await exchange.respond(json_response([status_of(each, self._registry) for each in visible]))

    async def one_function(self, exchange: Exchange, rest: bytes) -> None:
        [name] = segments(exchange, rest, 1)
        require(exchange, b"GET")
        await exchange.respond(
            json_response(status_of(self._targets.function(exchange, name), self._registry))
        )

    async def wake_all(self, exchange: Exchange, rest: bytes) -> None:
        segments(exchange, rest, 0)
        require(exchange, b"POST")
        for function in self._targets.visible(exchange, to_wake=True):
            if not function.spec.virtual:
                function.pool.touch()
        await exchange.respond(Response(204))

    async def wake_one(self, exchange: Exchange, rest: bytes) -> None:
        [name] = segments(exchange, rest, 1)
        require(exchange, b"POST")
        if (function := self._targets.function(exchange, name, to_wake=True)).spec.virtual:
            raise HttpError(404, f"{name!r} is served by workers, which cannot be woken")
        function.pool.touch()
        await exchange.respond(Response(204))


def status_of(function: Function, registry: Registry) -> dict[str, object]:
    ready, provisioner = len(function.pool.members), registry.provisioner_of(function)
    return {
        "NumberReady": ready,
        "NumberRequested": ready + (provisioner.starting if provisioner else 0),
        "PodType": "WebSocket" if function.spec.virtual else function.spec.workload or "Deployment",
        "Visibility": function.spec.slimfaas.default_visibility,
        "Name": registry.name_of(function),
    }


def _page(response: Response, any_method: bool = False) -> Route:
    async def route(exchange: Exchange, rest: bytes) -> None:
        segments(exchange, rest, 0)
        if not any_method:
            require(exchange, b"GET")
        await exchange.respond(response)

    return route
