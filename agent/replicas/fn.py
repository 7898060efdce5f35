"""A replica that keeps Fn's container contract: one connection, and one call on it at a time."""

from collections.abc import Callable
from contextlib import suppress
from pathlib import Path
from typing import NoReturn

import trio

from agent.dispatch.call import Call, CallError, Failed, NotDelivered, TimedOut
from agent.http import sockets
from agent.http.client import NotSent, round_trip
from agent.http.connection import ClientConnection
from agent.http.messages import (
    ClientFault,
    Request,
    Respond,
    Response,
    ServerFault,
    ServerGone,
    discard,
    length_of,
)
from agent.replicas import fn_socket
from agent.replicas.fn_contract import (
    HANDSHAKE,
    decode_answer,
    encode_call,
    reported_error,
    reported_traceback,
)
from agent.replicas.instance import CallObserver, Instance, ending_of, failure
from agent.settings import Limits
from agent.tasks import Alarm, in_background

LISTEN_DEADLINE = 5
# Some FDKs close an idle connection just as we reuse it, and the official Python one spins on it.
IDLE_CONNECTION_TIMEOUT = 3
_UNWANTED_STREAM_GRACE = 0.1
_RECOVERY_TIMEOUT = 2


class FnReplica:
    capacity = 1
    host: str | None = None

    def __init__(self, instance: Instance, folder: Path, observer: CallObserver, limits: Limits) -> None:
        self.name = instance.name
        self.lost = trio.Event()
        self._instance = instance
        self._folder = folder
        self._observer = observer
        self._limits = limits
        self._has_handshake = False
        self._idle: ClientConnection | None = None
        self._idle_until = 0.0
        self._idle_alarm = Alarm()
        self._at_rest = True  # False while a handler may be running

    @property
    def ended_unprompted(self) -> bool:
        """Whether it ended between calls, so that no call's failure has told of it."""
        return self._at_rest and self._instance.ended.is_set()

    async def wait_ready(self, on_loading: Callable[[trio.CancelScope], None] = lambda clock: None) -> None:
        """Wait for the socket, and then for the code to load. Each has its own clock."""
        self._keep(await self._wait_listening())
        self._has_handshake = fn_socket.offers_handshake(self._folder)
        if not self._has_handshake:
            return None
        with trio.move_on_after(self._limits.start_timeout) as clock:
            on_loading(clock)
            try:
                return await self._handshake()
            except ServerFault as fault:
                raise Failed(f"the function {await self._explain(fault)} while loading") from fault
        raise TimedOut(f"the function did not load within {self._limits.start_timeout:g} s (--start-timeout)")

    async def maintain(self) -> None:
        """Run for the replica's whole life: notice its end, and drop its connection when idle."""
        try:
            async with in_background(self._close_idle_connections):
                await self._instance.ended.wait()
        finally:
            self.lost.set()
            self._close_idle()

    async def call(self, call: Call, respond: Respond, deadline: float) -> None:
        async def deliver(answer: Response) -> None:
            try:
                await respond(decode_answer(call, answer))
            except (CallError, ClientFault) as error:
                if isinstance(error, CallError):
                    error.traceback = await reported_traceback(answer)
                await self._finish_unwanted(answer)
                raise
            await self._finish_unwanted(answer)  # as after a HEAD

        self._observer.begin_call(call)
        try:
            await self._exchange(encode_call(call, deadline), deliver)
        except ServerFault as fault:
            self._at_rest = False
            raise failure(await self._explain(fault)) from fault
        except (CallError, ClientFault):
            await self._try_to_recover()
            raise
        else:
            await self._try_to_recover()
        finally:
            self._observer.end_call()
            if not self._at_rest:
                self._discard()

    async def _wait_listening(self) -> ClientConnection:
        started = trio.current_time()
        while True:
            if self._instance.ended.is_set():
                raise Failed(f"the function {self._instance.ending} before it listened")
            try:
                return await self._connect()
            except fn_socket.IllegalSocket as error:
                raise Failed(f"the function broke the contract: {error}") from error
            except fn_socket.NotReady as error:
                elapsed = trio.current_time() - started
                if elapsed >= LISTEN_DEADLINE:
                    raise TimedOut(
                        f"the function did not listen within {LISTEN_DEADLINE} s: {error}"
                    ) from error
            await trio.sleep(min(0.002 + elapsed / 100, 0.02))

    async def _handshake(self) -> None:
        async def check(answer: Response) -> None:
            traceback = await reported_traceback(answer)
            await discard(answer.body)
            if answer.status != 200:
                error = Failed(f"the function could not be loaded: {reported_error(answer)}")
                error.traceback = traceback
                raise error

        await self._exchange(HANDSHAKE, check)

    async def _exchange(self, request: Request, on_answer: Respond) -> None:
        if self._idle and sockets.is_readable(self._idle.stream):  # only a close is due between calls
            self._close_idle()
        connection, self._idle = self._idle, None
        if connection:
            with suppress(NotSent):
                return await self._round_trip(connection, request, on_answer)
        try:
            await self._round_trip(await self._connect(), request, on_answer)
        except (NotSent, fn_socket.NotReady, fn_socket.IllegalSocket) as error:
            self._discard()
            if isinstance(error, fn_socket.IllegalSocket):
                raise Failed(f"the function broke the contract: {error}") from error
            raise NotDelivered(f"the function stopped listening: {error}") from error

    async def _round_trip(self, connection: ClientConnection, request: Request, on_answer: Respond) -> None:
        self._at_rest = False
        try:
            await round_trip(connection, request, on_answer)
        finally:
            self._at_rest = connection.answered
            if connection.reusable:
                connection.start_next_cycle()
                self._keep(connection)
            else:
                connection.close()

    async def _finish_unwanted(self, answer: Response) -> None:
        """Reading to the end saves the replica. A stream may have no end, so it gets only a moment."""
        if length_of(answer.body) is None:
            with trio.move_on_after(_UNWANTED_STREAM_GRACE):
                await discard(answer.body)
        else:
            await discard(answer.body)

    async def _try_to_recover(self) -> None:
        """We closed the connection under a handler. Only our own FDK can tell us that it has stopped."""
        if not self._at_rest and self._has_handshake and not self.lost.is_set():
            with trio.move_on_after(_RECOVERY_TIMEOUT), suppress(ServerFault, CallError):
                await self._handshake()

    async def _explain(self, fault: ServerFault) -> str:
        if not isinstance(fault, ServerGone):
            return f"broke the contract: {fault}"
        return await ending_of(self._instance) or "closed its connection before its response was complete"

    def _discard(self) -> None:
        self.lost.set()
        self._instance.kill()

    async def _connect(self) -> ClientConnection:
        return ClientConnection(await fn_socket.connect(self._folder), self._limits.max_head)

    def _keep(self, connection: ClientConnection) -> None:
        self._idle, self._idle_until = connection, trio.current_time() + IDLE_CONNECTION_TIMEOUT
        self._idle_alarm.ring_by(self._idle_until)

    def _close_idle(self) -> None:
        if self._idle:
            self._idle.close()
            self._idle = None

    async def _close_idle_connections(self) -> NoReturn:
        while True:
            await self._idle_alarm.wait()
            if trio.current_time() >= self._idle_until:
                self._close_idle()
            else:
                self._idle_alarm.ring_by(self._idle_until)
