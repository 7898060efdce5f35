"""The routes that call a function and wait for its response."""

from agent.dispatch.call import Call
from agent.dispatch.function import Function
from agent.functions.spec import Clocks
from agent.gateway.access import Access
from agent.gateway.router import Route, no_route, require, shift
from agent.http.exchange import Exchange
from agent.http.messages import HttpError, Response, length_of, read_all, without
from agent.registry import Registry
from fdk import wire

# A body this small is awaited before a replica is taken, so that a slow sender holds none.
_SMALL_BODY = 64 * 1024


class CallRoutes:
    def __init__(self, registry: Registry, access: Access) -> None:
        self._registry = registry
        self._access = access

    def routes(self) -> dict[str, Route]:
        return {"function": self.by_name, "t": self.by_trigger, "invoke": self.by_id}

    async def by_name(self, exchange: Exchange, rest: bytes) -> None:
        name, path = shift(rest)
        function = find_function(self._registry, name)
        clocks = function.spec.clocks(function.spec.slimfaas.configuration.default_sync)
        await _call(exchange, function, self._call_from(exchange, path), clocks)

    async def by_trigger(self, exchange: Exchange, rest: bytes) -> None:
        app, source = shift(rest)
        match = self._registry.by_trigger(app, source or b"/")
        if match is None:
            raise HttpError(404, f"no trigger for {exchange.path[:200].decode()}")
        call = self._call_from(exchange, match.path)
        call.params = match.params
        await _call(exchange, match.target, call, match.target.spec.clocks())

    async def by_id(self, exchange: Exchange, rest: bytes) -> None:
        fn_id, path = shift(rest)
        if path:
            raise no_route(exchange)
        require(exchange, b"POST")
        function = self._registry.by_id(fn_id)
        if function is None:
            raise HttpError(404, f"no function has the id {fn_id[:200]!r}")
        call = self._call_from(exchange, b"/")
        call.direct = True
        await _call(exchange, function, call, function.spec.clocks())

    def _call_from(self, exchange: Exchange, path: bytes) -> Call:
        headers = without(wire.end_to_end(exchange.headers), b"host", b"expect")
        return Call(
            method=exchange.method,
            url=exchange.origin + exchange.target,
            path=path or b"/",
            query=exchange.query,
            headers=self._access.without_credentials(headers),
            body=exchange.body,
        )


def find_function(registry: Registry, name: str) -> Function:
    if (function := registry.by_name(name)) is None:
        raise HttpError(404, f"no function is named {name[:200]!r}")
    return function


async def _call(exchange: Exchange, function: Function, call: Call, clocks: Clocks) -> None:
    caller = _HttpCaller(exchange, call.id)
    try:
        if not isinstance(call.body, bytes) and (length_of(call.body) or _SMALL_BODY + 1) <= _SMALL_BODY:
            call.body = await read_all(call.body, _SMALL_BODY)
        await function.call(call, caller, clocks)
    except HttpError as error:
        error.headers.append(caller.call_id_header)
        raise


class _HttpCaller:
    def __init__(self, exchange: Exchange, call_id: str) -> None:
        self.call_id_header = (wire.CALL_ID, call_id.encode())
        self.gone = exchange.gone
        self._exchange = exchange

    async def respond(self, response: Response) -> None:
        response.headers = [*without(response.headers, b"fn-call-id"), self.call_id_header]
        await self._exchange.respond(response)
