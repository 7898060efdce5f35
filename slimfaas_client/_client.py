"""The client: its public methods, and the loop that keeps it connected."""

import logging
from collections.abc import Mapping
from contextvars import ContextVar
from ssl import SSLContext
from typing import Self, TypeVar

import anyio

from slimfaas_client import wire
from slimfaas_client._config import SlimFaasClientConfig
from slimfaas_client._errors import (
    SlimFaasConnectionError,
    SlimFaasRegistrationError,
    SlimFaasStreamError,
    logger,
)
from slimfaas_client._exchange import Exchange
from slimfaas_client._handlers import (
    AsyncRequestHandler,
    Handler,
    Handlers,
    PublishEventHandler,
    Runner,
    SyncRequestHandler,
)
from slimfaas_client._options import Endpoint, Limits, retry_delay
from slimfaas_client._results import Results
from slimfaas_client._session import Session
from slimfaas_client._signal import Signal
from slimfaas_client._streams import SyncResponse
from slimfaas_client._tasks import open_tasks
from slimfaas_client._transport import open_transport

__all__ = [
    "AsyncRequestHandler",
    "PublishEventHandler",
    "SlimFaasClient",
    "SlimFaasRegistrationError",
    "SyncRequestHandler",
]

_AsyncHandler = TypeVar("_AsyncHandler", bound=AsyncRequestHandler)
_EventHandler = TypeVar("_EventHandler", bound=PublishEventHandler)
_SyncHandler = TypeVar("_SyncHandler", bound=SyncRequestHandler)
_MIB = 1024 * 1024
_STEADY_AFTER = 5.0  # a connection that lasted this long starts the back-off afresh

# Handlers inherit this from run_forever(), which tells close() that it must not wait for its own caller.
_running_in: ContextVar["SlimFaasClient | None"] = ContextVar("slimfaas_client", default=None)


class SlimFaasClient:
    """One replica of a function, connected over WebSocket. Times are in seconds, and sizes in bytes."""

    def __init__(
        self,
        url: str,
        config: SlimFaasClientConfig,
        *,
        reconnect_delay: float = 5.0,
        ping_interval: float = 30.0,
        token: str | None = None,
        headers: Mapping[str, str] | None = None,
        ssl_context: SSLContext | None = None,
        ping_timeout: float = 20.0,
        connect_timeout: float = 10.0,
        drain_timeout: float = 30.0,
        cancel_grace: float = 1.0,
        max_message_size: int = 64 * _MIB,
        max_body_size: int = 512 * _MIB,
        max_spool_size: int = 1024 * _MIB,
        max_handlers: int = 10_000,
        max_kept_results: int = 10_000,
    ) -> None:
        wire.read_register(config.to_register_payload())  # a mistake is raised here, where it was made
        self._config = config
        self._endpoint = Endpoint.parse(url, token, headers or {}, ssl_context)
        self._limits = Limits(
            reconnect_delay=reconnect_delay,
            ping_interval=ping_interval,
            ping_timeout=ping_timeout,
            connect_timeout=connect_timeout,
            drain_timeout=drain_timeout,
            cancel_grace=cancel_grace,
            max_message_size=max_message_size,
            max_body_size=max_body_size,
            max_spool_size=max_spool_size,
            max_handlers=max_handlers,
            max_kept_results=max_kept_results,
        )
        self._handlers = Handlers()
        self._results = Results(max_kept_results)
        self._runner: Runner | None = None  # while run_forever() runs
        self._session: Session | None = None
        self._closed = self._has_run = False
        self._changed = Signal()
        self._registration_error: SlimFaasRegistrationError | None = None
        self._connection_error: SlimFaasConnectionError | None = None

    async def __aenter__(self) -> Self:
        if self._runner is None:
            self._closed = self._has_run = False
        return self

    async def __aexit__(self, *_: object) -> None:
        await self.close()

    # Handlers. There is one of each kind, and each of these methods also works as a decorator.

    def on_async_request(self, handler: _AsyncHandler) -> _AsyncHandler:
        """The handler returns a status. None means 200, and 202 promises a later `send_callback`."""
        self._handlers.async_request = Handler(handler)
        return handler

    def on_publish_event(self, handler: _EventHandler) -> _EventHandler:
        self._handlers.publish_event = Handler(handler)
        return handler

    def on_sync_request(self, handler: _SyncHandler) -> _SyncHandler:
        """The handler reads `request.body` and writes `request.response`, which ends when it returns."""
        self._handlers.sync_request = Handler(handler)
        return handler

    # State

    @property
    def is_connected(self) -> bool:
        """Whether the client is registered on a live connection."""
        return self._session is not None and self._session.is_connected

    @property
    def connection_id(self) -> str | None:
        if self._session and self._session.registration and self.is_connected:
            return self._session.registration.connection_id
        return None

    @property
    def extensions(self) -> tuple[str, ...]:
        """Those of slimfn's additions to the protocol that the server has accepted. SlimFaas accepts none."""
        registration = self._session and self._session.registration
        return tuple(registration.extensions) if registration else ()

    @property
    def registration_error(self) -> SlimFaasRegistrationError | None:
        """The refusal that made `run_forever` return, if one did."""
        return self._registration_error

    @property
    def connection_error(self) -> SlimFaasConnectionError | None:
        """Why the last connection failed or ended. A registration clears it."""
        return self._connection_error

    async def wait_connected(self) -> None:
        """Wait until `run_forever` has registered, however many tries that takes. A refusal is raised."""
        while not self.is_connected:
            if self._closed:
                raise self._registration_error or SlimFaasConnectionError("the client is closed")
            await self._changed.wait()

    # Running

    async def run_forever(self) -> None:
        """Serve, and reconnect when needed, until `close` is called or the registration is refused."""
        if self._runner is not None:
            raise RuntimeError("run_forever() is already running: make one client for each connection")
        payload = self._config.to_register_payload()
        if self._has_run:  # otherwise a close() may have overtaken the task that runs this
            self._closed = False
        self._has_run = True
        self._registration_error = None
        previous = _running_in.set(self)
        try:
            async with open_tasks() as tasks, anyio.create_task_group() as connection:
                self._runner = runner = Runner(
                    tasks,
                    self._handlers,
                    self._results,
                    max_running=self._limits.max_handlers,
                    max_threads=max(1, self._config.number_parallel_request_per_pod),
                )
                connection.start_soon(self._stay_connected, runner, payload)
                while not self._closed:
                    await self._changed.wait()
                await self._drain(runner)
                connection.cancel_scope.cancel()
        finally:
            self._runner = self._session = None
            self._closed = True
            self._changed.notify()
            _running_in.reset(previous)
        if self._results:
            logger.warning("Stopped with %d results that the server has not received", len(self._results))

    async def close(self) -> None:
        """Take no more calls, let running handlers finish within `drain_timeout`, and disconnect.

        Called from a handler, this starts the closing and returns at once.
        """
        self._closed = True
        self._changed.notify()
        while self._runner is not None and self._closed and _running_in.get() is not self:
            await self._changed.wait()

    async def _drain(self, runner: Runner) -> None:
        with anyio.move_on_after(self._limits.drain_timeout):
            if self._session is not None:
                await self._session.drain()
            await runner.wait_idle()
        if runner.running:
            logger.warning("Cancelling %d handlers that outlasted drain_timeout", runner.running)
        if self._session is not None:
            await self._session.close()

    async def _stay_connected(self, runner: Runner, payload: wire.Payload) -> None:
        failures = 0
        while not self._closed:
            began = anyio.current_time()
            error = await self._connect(runner, payload)
            session, self._session = self._session, None
            if isinstance(error, SlimFaasRegistrationError):
                logger.error("%s refused to register %r: %s", self._endpoint, payload["functionName"], error)
                self._registration_error, self._closed = error, True
                self._changed.notify()
            if self._closed:
                return
            # A server that registers and then hangs up at once is failing too.
            if session and session.registration and anyio.current_time() - began > _STEADY_AFTER:
                failures = 0
            delay = retry_delay(failures, self._limits.reconnect_delay)
            failures += 1
            self._report(error, delay)
            await anyio.sleep(delay)

    async def _connect(self, runner: Runner, payload: wire.Payload) -> Exception:
        """One connection from start to end. Returns why it ended."""
        deadline = anyio.current_time() + self._limits.connect_timeout
        transport = None
        try:
            with anyio.CancelScope(deadline=deadline):
                transport = await open_transport(self._endpoint)
        except OSError as error:
            return error
        if transport is None:
            return TimeoutError(f"no answer within connect_timeout ({self._limits.connect_timeout:g} s)")
        if self._closed:
            await transport.aclose()
            return SlimFaasConnectionError("the client is closed")
        self._session = Session(transport, runner, self._limits, self._registered)
        return await self._session.run(self._endpoint, payload, deadline)

    def _registered(self) -> None:
        logger.info(
            "Registered %r at %s as %s", self._config.function_name, self._endpoint, self.connection_id
        )
        self._connection_error = None
        self._changed.notify()

    def _report(self, cause: Exception, delay: float) -> None:
        if isinstance(cause, SlimFaasConnectionError):
            error = cause
        else:
            error = SlimFaasConnectionError(str(cause) or type(cause).__name__)
            error.__cause__ = cause
        self._connection_error = error
        level = logging.ERROR if error.status in (401, 403) else logging.WARNING
        logger.log(level, "No connection to %s: %s. Trying again in %.1f s", self._endpoint, error, delay)

    # Answering

    async def send_callback(self, element_id: str, status_code: int = 200) -> None:
        """Settle a request whose handler returned 202. While reconnecting, the result is kept."""
        if self._runner is None:
            raise RuntimeError(
                "the client is not connected: send_callback() needs run_forever() to be running"
            )
        self._results.send(wire.encode_callback(element_id, wire.check_status(status_code)))
        await anyio.lowlevel.checkpoint()

    async def send_sync_response_start(self, correlation_id: str, response: SyncResponse) -> None:
        await self._exchange(correlation_id).send_start(correlation_id, response)

    async def send_sync_response_chunk(self, correlation_id: str, chunk: bytes) -> None:
        await self._exchange(correlation_id).send_chunk(correlation_id, chunk)

    async def send_sync_response_end(self, correlation_id: str) -> None:
        await self._exchange(correlation_id).send_end(correlation_id)

    async def send_sync_cancel(self, correlation_id: str) -> None:
        self._exchange(correlation_id).cancel("the request was cancelled with send_sync_cancel()")

    def _exchange(self, correlation_id: str) -> Exchange:
        if self._runner is None:
            raise SlimFaasStreamError("the client is not connected")
        if exchange := self._runner.exchanges.get(correlation_id):
            return exchange
        raise SlimFaasStreamError(f"no handler is running for a sync request with the id {correlation_id!r}")
