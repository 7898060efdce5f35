"""/function, /t and /invoke: call a function and wait for its response. A slow caller holds no replica."""

import math
from contextlib import AsyncExitStack, aclosing

import trio

from agent.catalog.registry import Registry
from agent.dispatch.call import TimedOut
from agent.dispatch.function import Function
from agent.functions.model import DEFAULT_TIMEOUT
from agent.functions.spec import Clocks
from agent.gateway.access import Access
from agent.gateway.async_calls import QueueRoutes
from agent.gateway.targets import NOT_FOR_FUNCTIONS, Target, Targets
from agent.gateway.tracebacks import raise_with_traceback
from agent.gateway.websockets import keep_open, refuse_websocket
from agent.http.exchange import Exchange
from agent.http.messages import ClientFault, HttpError, Response, without
from agent.http.read_ahead import BufferSpace, ReadAhead
from agent.http.router import Route, no_route, require, shift
from agent.http.tunnel import Switched
from agent.observability import access_log
from agent.settings import MIB
from fdk import wire

# After such a pause, a sender may be waiting for an answer to the start of its body.
_SIZED_PAUSE, _CHUNKED_PAUSE = 5, 1
_LIVE_STREAM_AFTER = 5  # then a chunked body may be one, if its function has been given a long timeout
_OF_ENDLESS_RESPONSE = 64 * MIB


class CallRoutes:
    def __init__(
        self,
        targets: Targets,
        queued: QueueRoutes,
        registry: Registry,
        space: BufferSpace,
        senders: trio.Nursery,
        *,
        debug: bool = False,
    ) -> None:
        self._debug = debug
        self._targets = targets
        self._queued = queued
        self._registry = registry
        self._space = space
        self._senders = senders

    def routes(self) -> dict[str, Route]:
        return {"function": self.by_name, "t": self.by_trigger, "invoke": self.by_id}

    async def by_name(self, exchange: Exchange, rest: bytes) -> None:
        target = self._targets.by_name(exchange, *shift(rest))
        spec = target.function.spec
        await self._call(exchange, target, spec.clocks(spec.slimfaas.configuration.default_sync))

    async def by_trigger(self, exchange: Exchange, rest: bytes) -> None:
        target = self._targets.by_trigger(exchange, *shift(rest))
        await self._call(exchange, target, target.function.spec.clocks())

    async def by_id(self, exchange: Exchange, rest: bytes) -> None:
        fn_id, path = shift(rest)
        if path:
            raise no_route(exchange)
        refuse_websocket(exchange, "/invoke")
        require(exchange, b"POST")
        target = self._targets.by_id(exchange, fn_id)
        if wire.find(exchange.headers, b"fn-invoke-type") == b"detached":
            await self._queued.accept(exchange, target)
        else:
            await self._call(exchange, target, target.function.spec.clocks())

    async def _call(self, exchange: Exchange, target: Target, clocks: Clocks) -> None:
        caller = _HttpCaller(exchange, target, self._targets.access, self._space, self._senders)
        replica = target.identity.replica
        origin = self._registry.by_id(replica.function_id) if replica else None
        if origin:
            origin.calls_out += 1
        try:
            await self._receive_and_run(target, caller, clocks)
        except HttpError as error:
            error.headers.append(caller.call_id_header)
            if self._debug:
                raise_with_traceback(error, exchange, target.call)
            raise
        finally:
            if origin:
                origin.calls_out -= 1
            if caller.sending:
                await caller.sending.finish()

    async def _receive_and_run(self, target: Target, caller: "_HttpCaller", clocks: Clocks) -> None:
        function, call = target.function, target.call
        if isinstance(call.body, bytes):
            return await function.call(call, caller, clocks)
        async with AsyncExitStack() as stack:
            body = await stack.enter_async_context(
                aclosing(ReadAhead(call.body, self._space, function.spec.fn.id))
            )
            function.pool.touch()  # so that a replica starts meanwhile
            began = trio.current_time()
            try:
                has_come = await _receive(body, function, clocks)
            except HttpError as error:
                if access_log.enabled:
                    function.log_access(call, error.status, trio.current_time() - began)
                raise
            if not has_come:
                function.live_uploads += 1
                stack.callback(_end_live_upload, function)
            call.body = whole if (whole := body.whole()) is not None else body
            try:
                return await function.call(call, caller, clocks)
            except TimedOut as error:
                if body.awaits_source:
                    message = f"the body was still arriving when the function's {clocks.run:g} s were over"
                    raise ClientFault(408, message) from error
                raise


async def _receive(body: ReadAhead, function: Function, clocks: Clocks) -> bool:
    """Whether all of it has come. Slow senders get at most half of a function, or one chunked call."""
    if (buffering := function.spec.options.buffer_requests) is not None:
        return await body.fetch(longest=math.inf if buffering else 0)
    if body.length is not None:
        return await body.fetch(
            _SIZED_PAUSE, math.inf, lambda: function.live_uploads < function.capacity // 2
        )
    total = _LIVE_STREAM_AFTER if clocks.run > DEFAULT_TIMEOUT else math.inf
    return await body.fetch(
        _CHUNKED_PAUSE, total, lambda: function.live_uploads < max(1, function.capacity // 2)
    )


def _end_live_upload(function: Function) -> None:
    function.live_uploads -= 1


class _HttpCaller:
    def __init__(
        self, exchange: Exchange, target: Target, access: Access, space: BufferSpace, senders: trio.Nursery
    ) -> None:
        self.call_id_header = (wire.CALL_ID, target.call.id.encode())
        self._function_id = target.function.spec.fn.id
        self.gone = exchange.gone
        self.sending: _Sending | None = None
        self._exchange = exchange
        self._access, self._identity = access, target.identity
        self._space = space
        self._senders = senders

    async def respond(self, response: Response) -> None:
        response.headers = [*without(response.headers, *NOT_FOR_FUNCTIONS), self.call_id_header]
        if isinstance(response, Switched):
            return await keep_open(self._exchange, response, self._access, self._identity)
        if isinstance(response.body, bytes):
            return await self._exchange.respond(response)
        largest = response.body.length or _OF_ENDLESS_RESPONSE
        self.sending = _Sending(ReadAhead(response.body, self._space, self._function_id, largest))
        self._senders.start_soon(self.sending.run, self._exchange, response)
        return await self.sending.take_from_replica()


class _Sending:
    """A streamed response on its way, in a task of its own, since it may outlast the call.

    A nursery for each call would do, but every call would pay for it.
    """

    def __init__(self, body: ReadAhead) -> None:
        self._body = body
        self._fetching, self._sending = trio.CancelScope(), trio.CancelScope()
        self._over = trio.Event()
        self._error: Exception | None = None

    async def run(self, exchange: Exchange, response: Response) -> None:
        try:
            with self._sending:
                await exchange.respond(Response(response.status, response.headers, self._body))
        except Exception as error:
            self._error = error
        finally:
            self._fetching.cancel()  # nobody wants the rest
            self._over.set()

    async def take_from_replica(self) -> None:
        """Returns once the replica is no longer needed."""
        with self._fetching:
            if await self._body.fetch():
                return
        try:
            await self._over.wait()
        finally:
            await self._stop()  # it reads from the replica itself now
        if error := self._error:
            self._error = None
            raise error

    async def finish(self) -> None:
        try:
            await self._over.wait()
        finally:
            await self._stop()
            await self._body.aclose()
        if self._error:
            raise self._error

    async def _stop(self) -> None:
        self._sending.cancel()
        with trio.CancelScope(shield=True):
            await self._over.wait()
