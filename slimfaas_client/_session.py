"""The life of one connection: upgrade, register, serve while the server lives, drain, and close."""

import uuid
from collections.abc import Awaitable, Callable
from contextlib import suppress

import anyio

from slimfaas_client import wire
from slimfaas_client._dispatcher import Dispatcher
from slimfaas_client._errors import SlimFaasConnectionError, SlimFaasRegistrationError, logger
from slimfaas_client._handlers import Runner
from slimfaas_client._options import Endpoint, Limits
from slimfaas_client._signal import Signal
from slimfaas_client._transport import Transport
from slimfaas_client._websocket import Oversized, WebSocket
from slimfaas_client.wire import MessageType, WireError

QUIET_PING_INTERVAL = 20.0  # of WebSocket's own pings, when the JSON ones are off
CLOSE_TIMEOUT = 2.0
_LOOKS = 10


class Session:
    def __init__(
        self, transport: Transport, runner: Runner, limits: Limits, on_registered: Callable[[], None]
    ) -> None:
        self.registration: wire.RegisterResponse | None = None
        self._transport, self._runner, self._limits, self._on_registered = (
            transport,
            runner,
            limits,
            on_registered,
        )
        self._websocket = WebSocket(transport.write, limits.max_message_size)
        self._dispatcher = Dispatcher(self._websocket, transport, runner, limits)
        self._scope = anyio.CancelScope()
        self._error: Exception | None = None
        self._draining = self._over = False
        self._changed = Signal()

    async def run(self, endpoint: Endpoint, register_payload: wire.Payload, deadline: float) -> Exception:
        """Serve until the connection ends, and return why it did. `deadline` bounds the registration."""
        self._scope.deadline = deadline
        try:
            self._websocket.request_upgrade(endpoint)
            with self._scope:
                async with anyio.create_task_group() as tasks:
                    tasks.start_soon(self._guard, lambda: self._read(register_payload))
                    for job in (self._transport.keep_sending, self._ping, self._watch):
                        tasks.start_soon(self._guard, job)
        finally:
            self._end()
            await self._transport.aclose()
        limit = f"connect_timeout ({self._limits.connect_timeout:g} s)"
        return self._error or SlimFaasConnectionError(f"the server did not answer within {limit}")

    async def drain(self) -> None:
        """Return once no more calls will be started."""
        if self.registration and wire.DRAIN in self.registration.extensions:
            self._draining = True
            self._websocket.send_text(wire.encode_message(MessageType.DRAIN))
            while not self._dispatcher.closing:
                await self._changed.wait()
        self._dispatcher.closing = True

    async def close(self) -> None:
        """Send what is left and then a Close. The server's answer shows that it has read all of it."""
        self._dispatcher.closing = True
        self._runner.results.detach()
        self._websocket.close()
        with anyio.move_on_after(CLOSE_TIMEOUT):
            while self.registration and not self._over:
                await self._changed.wait()

    def _end(self) -> None:
        if self._over:
            return
        self._over = self._dispatcher.closing = True
        self._runner.results.detach()
        for exchange in self._runner.exchanges.values():
            exchange.abort("the connection was lost")
        self._changed.notify()

    @property
    def is_connected(self) -> bool:
        return self.registration is not None and not self._over

    async def _guard(self, job: Callable[[], Awaitable[None]]) -> None:
        try:
            await job()
        except (OSError, SlimFaasRegistrationError) as error:
            self._error = self._error or error
        except Exception as error:
            logger.exception("The connection failed unexpectedly")
            self._error = self._error or error
        self._end()
        self._scope.cancel()

    async def _read(self, register_payload: wire.Payload) -> None:
        register: str | None = wire.encode_register(str(uuid.uuid4()), register_payload)
        while not self._over:
            for message in self._websocket.receive(await self._transport.receive()):
                if isinstance(message, str):
                    self._take_text(message)
                elif isinstance(message, Oversized):
                    self._take_oversized(message)
                elif exchange := self._dispatcher.take_frame(message):
                    await self._dispatcher.make_room(exchange)
            if register and self._websocket.is_open:
                self._websocket.send_text(register)
                register = None

    def _take_text(self, text: str) -> None:
        try:
            message = wire.decode_message(text)
            if message.type in (MessageType.ASYNC_REQUEST, MessageType.PUBLISH_EVENT):
                self._dispatcher.take_call(message)
            elif message.type == MessageType.REGISTER_RESPONSE and self.registration is None:
                self._take_registration(wire.read_register_response(message.payload))
            elif message.type == MessageType.DRAIN and self._draining:
                self._dispatcher.closing = True
                self._changed.notify()
        except WireError as error:
            logger.warning("Dropped a message: %s", error)

    def _take_oversized(self, oversized: Oversized) -> None:
        # Closing instead would have the server send the same message again after each reconnection.
        reason = f"its {oversized.size} bytes exceed max_message_size ({self._limits.max_message_size})"
        if isinstance(oversized.opening, bytes):
            self._dispatcher.lose_frame(oversized.opening, reason)
            return
        message = wire.Message(-1, "", {})
        with suppress(WireError):
            message = wire.peek_message(oversized.opening)
        self._dispatcher.refuse(message, 413, reason)

    def _take_registration(self, response: wire.RegisterResponse) -> None:
        if response.error is not None:
            self._websocket.close()
            raise SlimFaasRegistrationError(response.error)
        self.registration = response
        self._scope.deadline = float("inf")
        self._runner.results.attach(self._websocket.send_text)
        self._on_registered()

    @property
    def _ping_interval(self) -> float:
        return self._limits.ping_interval if self._limits.ping_interval > 0 else QUIET_PING_INTERVAL

    async def _ping(self) -> None:
        while True:
            await anyio.sleep(self._ping_interval)
            if self._limits.ping_interval <= 0:
                self._websocket.ping()
            elif self.registration:
                self._websocket.send_text(wire.encode_message(MessageType.PING, str(uuid.uuid4())))

    async def _watch(self) -> None:
        # Counting looks, not seconds: time for which a handler blocked the loop is not the server's silence.
        allowed = self._ping_interval + self._limits.ping_timeout
        silent_looks = 0
        while silent_looks < _LOOKS:
            seen = self._transport.progress
            await anyio.sleep(allowed / _LOOKS)
            silent_looks = silent_looks + 1 if self._transport.progress == seen else 0
        raise SlimFaasConnectionError(f"the server has been silent for {allowed:g} s, despite a ping")
