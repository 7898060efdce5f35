"""The routes that call a function and wait for its response."""

from agent.functions.spec import Clocks
from agent.gateway.queued import QueueRoutes
from agent.gateway.router import Route, no_route, require, shift
from agent.gateway.targets import NOT_FOR_FUNCTIONS, Target, Targets
from agent.http.exchange import Exchange
from agent.http.messages import HttpError, Response, length_of, read_all, without
from fdk import wire

# A body this small is awaited before a replica is taken, so that a slow sender holds none.
_SMALL_BODY = 64 * 1024


class CallRoutes:
    def __init__(self, targets: Targets, queued: QueueRoutes) -> None:
        self._targets = targets
        self._queued = queued

    def routes(self) -> dict[str, Route]:
        return {"function": self.by_name, "t": self.by_trigger, "invoke": self.by_id}

    async def by_name(self, exchange: Exchange, rest: bytes) -> None:
        target = self._targets.by_name(exchange, *shift(rest))
        spec = target.function.spec
        await _call(exchange, target, spec.clocks(spec.slimfaas.configuration.default_sync))

    async def by_trigger(self, exchange: Exchange, rest: bytes) -> None:
        target = self._targets.by_trigger(exchange, *shift(rest))
        await _call(exchange, target, target.function.spec.clocks())

    async def by_id(self, exchange: Exchange, rest: bytes) -> None:
        fn_id, path = shift(rest)
        if path:
            raise no_route(exchange)
        require(exchange, b"POST")
        target = self._targets.by_id(exchange, fn_id)
        if wire.find(exchange.headers, b"fn-invoke-type") == b"detached":
            await self._queued.accept(exchange, target)
        else:
            await _call(exchange, target, target.function.spec.clocks())


async def _call(exchange: Exchange, target: Target, clocks: Clocks) -> None:
    call = target.call
    caller = _HttpCaller(exchange, call.id)
    try:
        if not isinstance(call.body, bytes) and (length_of(call.body) or _SMALL_BODY + 1) <= _SMALL_BODY:
            call.body = await read_all(call.body, _SMALL_BODY)
        await target.function.call(call, caller, clocks)
    except HttpError as error:
        error.headers.append(caller.call_id_header)
        raise


class _HttpCaller:
    def __init__(self, exchange: Exchange, call_id: str) -> None:
        self.call_id_header = (wire.CALL_ID, call_id.encode())
        self.gone = exchange.gone
        self._exchange = exchange

    async def respond(self, response: Response) -> None:
        response.headers = [*without(response.headers, *NOT_FOR_FUNCTIONS), self.call_id_header]
        await self._exchange.respond(response)
