"""Running the user's handlers: each in its own task, and a plain `def` in a thread."""

import inspect
from collections.abc import Awaitable, Callable
from dataclasses import dataclass
from typing import Any

import anyio

from slimfaas_client import wire
from slimfaas_client._blocking import BlockingSyncRequest, LoopAccess, blocking_view
from slimfaas_client._errors import SlimFaasStreamError, logger
from slimfaas_client._exchange import Exchange
from slimfaas_client._models import AsyncRequest, PublishEvent, SyncRequest
from slimfaas_client._results import Results
from slimfaas_client._signal import Signal
from slimfaas_client._tasks import Job, Tasks

AsyncRequestHandler = Callable[[AsyncRequest], Awaitable[int | None] | int | None]
PublishEventHandler = Callable[[PublishEvent], object]
SyncRequestHandler = Callable[[SyncRequest], Awaitable[object]] | Callable[[BlockingSyncRequest], None]

DEFERRED = 202
_DISK_THREADS = 4


class Handler:
    def __init__(self, function: Callable[[Any], Any]) -> None:
        if not callable(function):
            raise TypeError(f"a handler is a function, not {type(function).__name__}: pass it uncalled")
        self.function = function
        self.is_async = any(map(inspect.iscoroutinefunction, (function, type(function).__call__)))


@dataclass
class Handlers:
    async_request: Handler | None = None
    publish_event: Handler | None = None
    sync_request: Handler | None = None


class Runner:
    """The handlers that are running. Their tasks belong to the client, not to one connection."""

    def __init__(
        self, tasks: Tasks, handlers: Handlers, results: Results, *, max_running: int, max_threads: int
    ) -> None:
        self.results = results
        self.exchanges: dict[str, Exchange] = {}
        self.disk_threads = anyio.CapacityLimiter(_DISK_THREADS)
        self._tasks, self._handlers, self._max_running = tasks, handlers, max_running
        # Servers do not count events against a worker's capacity, so they must not use up the calls' threads.
        self._call_threads = anyio.CapacityLimiter(max_threads)
        self._event_threads = anyio.CapacityLimiter(max_threads)
        self._idle = Signal()
        self.running = 0

    @property
    def full(self) -> bool:
        return self.running >= self._max_running

    async def wait_idle(self) -> None:
        while self.running:
            await self._idle.wait()

    def start_async(self, request: AsyncRequest) -> None:
        self._start(self._run_async, request)

    def start_event(self, event: PublishEvent) -> None:
        self._start(self._run_event, event)

    def start_sync(self, exchange: Exchange, head: wire.RequestHead) -> None:
        self.exchanges[exchange.id] = exchange
        self._start(self._run_sync, exchange, head)

    def _start(self, job: Job, *arguments: object) -> None:
        self.running += 1
        self._tasks.start(job, *arguments)

    def _finished(self) -> None:
        self.running -= 1
        if not self.running:
            self._idle.notify()

    async def _run_async(self, request: AsyncRequest) -> None:
        element_id = request.element_id
        try:
            if self._handlers.async_request is None:
                raise LookupError("there is no handler: set one with on_async_request()")
            result = await self._call(self._handlers.async_request, request, self._call_threads)
            status = 200 if result is None else wire.check_status(result)
        except Exception:
            logger.exception("Async request %s failed", element_id)
            status = 500
        finally:
            self._finished()
        if status != DEFERRED:
            self.results.send(wire.encode_callback(element_id, status))

    async def _run_event(self, event: PublishEvent) -> None:
        try:
            if self._handlers.publish_event is None:
                logger.debug("Ignored event %r: there is no on_publish_event handler", event.event_name)
            else:
                await self._call(self._handlers.publish_event, event, self._event_threads)
        except Exception:
            logger.exception("The handler of event %r failed", event.event_name)
        finally:
            self._finished()

    async def _run_sync(self, exchange: Exchange, head: wire.RequestHead) -> None:
        handler = self._handlers.sync_request
        try:
            if handler is None:
                raise LookupError("there is no handler: set one with on_sync_request()")
            if handler.is_async:
                await self._tasks.run(handler.function(exchange.request(head)), exchange)
            else:
                await self._call_blocking(handler, exchange, exchange.request(head))
            exchange.finish(200)
        except Exception as error:
            if exchange.aborted and isinstance(error, SlimFaasStreamError):
                logger.info("Sync request %s ended early: %s", exchange.id, exchange.aborted)
            else:
                logger.exception("Sync request %s failed", exchange.id)
            exchange.fail(500)
        finally:
            if self.exchanges.get(exchange.id) is exchange:
                del self.exchanges[exchange.id]
            try:
                await exchange.body.aclose()  # before a drain can end, and cancel this
            finally:
                self._finished()

    async def _call(self, handler: Handler, argument: object, threads: anyio.CapacityLimiter) -> object:
        if handler.is_async:
            return await self._tasks.run(handler.function(argument))
        result = await _in_thread(handler, argument, threads)
        return await self._tasks.run(result) if inspect.isawaitable(result) else result

    async def _call_blocking(self, handler: Handler, exchange: Exchange, request: SyncRequest) -> None:
        loop = LoopAccess()
        view = blocking_view(request, loop)
        try:
            # A thread cannot be cancelled: it counts as running until it ends, even after an abort.
            result = await _in_thread(handler, view, self._call_threads)
        finally:
            loop.shut = True
        if inspect.isawaitable(result):
            # A lambda or a decorator hid an `async def`. It has not begun, and will await its streams.
            vars(view).update(vars(request))
            await self._tasks.run(result, exchange)


async def _in_thread(handler: Handler, argument: object, threads: anyio.CapacityLimiter) -> object:
    def call() -> list[object]:
        return [handler.function(argument)]  # boxed, because trio refuses a coroutine from a thread

    [result] = await anyio.to_thread.run_sync(call, abandon_on_cancel=True, limiter=threads)
    return result
