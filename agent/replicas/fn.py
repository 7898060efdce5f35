"""A replica that keeps Fn's container contract: one connection, and one call on it at a time.

Our own FDK may agree to more in its handshake. Each of those calls has a connection to itself.
"""

from collections import deque
from collections.abc import Callable
from contextlib import closing, suppress
from dataclasses import dataclass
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
    decode_answer,
    encode_call,
    encode_handshake,
    reported_error,
    reported_traceback,
)
from agent.replicas.instance import CallObserver, Instance, ending_of, failure
from agent.settings import Limits
from agent.tasks import Alarm, in_background
from fdk import wire

LISTEN_DEADLINE = 5
# Some FDKs close an idle connection just as we reuse it, and the official Python one spins on it.
IDLE_CONNECTION_TIMEOUT = 3
_UNWANTED_STREAM_GRACE = 0.1
_RECOVERY_TIMEOUT = 2
_CANCEL_TIMEOUT = 1  # the caller's 504 waits for this

ONE_CALL_ONLY = (
    "`concurrency` needs slimfn's own FDK, and this function has another, or an older one, which takes"
    " one call at a time. Remove `concurrency`, or build the function again with this version's FDK."
)


@dataclass(slots=True)
class _Handler:
    """What we know of the code that answers one request."""

    may_be_running: bool = False


class FnReplica:
    host: str | None = None

    def __init__(
        self, instance: Instance, folder: Path, observer: CallObserver, limits: Limits, capacity: int = 1
    ) -> None:
        self.name = instance.name
        self.capacity = capacity
        self.lost = trio.Event()
        self._instance = instance
        self._folder = folder
        self._observer = observer
        self._limits = limits
        self._has_handshake = False
        self._runs_calls: bytes | None = None  # how, if it has agreed to run several
        self._idle: deque[tuple[ClientConnection, float]] = deque()  # with expiry times; newest last
        self._idle_alarm = Alarm()
        self._calls = 0
        self._has_failed_a_call = False
        self._discarded = False

    @property
    def ended_unprompted(self) -> bool:
        """Whether it ended between calls, so that no call's failure has told of it."""
        return not (self._calls or self._has_failed_a_call) and self._instance.ended.is_set()

    async def wait_ready(self, on_loading: Callable[[trio.CancelScope], None] = lambda clock: None) -> None:
        """Wait for the socket, and then for the code to load. Each has its own clock."""
        self._keep(await self._wait_listening())
        self._has_handshake = fn_socket.offers_handshake(self._folder)
        if not self._has_handshake:
            return self._check_capacity()
        with trio.move_on_after(self._limits.start_timeout) as clock:
            on_loading(clock)
            try:
                await self._handshake(_Handler())
                return self._check_capacity()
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

        if self._discarded:  # since the pool chose it for this call
            raise NotDelivered("the replica is being replaced")
        handler = _Handler()
        self._calls += 1
        self._observer.begin_call(call)
        try:
            await self._exchange(encode_call(call, deadline), deliver, handler)
        except ServerFault as fault:
            handler.may_be_running = True
            raise failure(await self._explain(fault)) from fault
        except (CallError, ClientFault):
            await self._try_to_recover(handler)
            raise
        except trio.Cancelled:
            if self._runs_calls == wire.AS_TASKS:  # nothing can stop a thread
                with trio.move_on_after(_CANCEL_TIMEOUT, shield=True):
                    await self._try_to_recover(handler)
            raise
        else:
            if handler.may_be_running:
                await self._try_to_recover(handler)
        finally:
            self._calls -= 1
            self._observer.end_call(call)
            if handler.may_be_running:
                self._has_failed_a_call = True
            if handler.may_be_running or self._discarded:
                self._discard()

    def _check_capacity(self) -> None:
        if self.capacity > 1 and self._runs_calls is None:
            raise Failed(ONE_CALL_ONLY)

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

    async def _handshake(self, handler: _Handler) -> None:
        async def check(answer: Response) -> None:
            traceback = await reported_traceback(answer)
            await discard(answer.body)
            if answer.status != 200:
                error = Failed(f"the function could not be loaded: {reported_error(answer)}")
                error.traceback = traceback
                raise error
            if self.capacity > 1:
                self._runs_calls = wire.find(answer.headers, wire.CONCURRENCY)

        request = encode_handshake(self.capacity)
        if self.capacity == 1:
            return await self._exchange(request, check, handler)
        if self._runs_calls is None:
            self._close_idle()  # until it has agreed, it serves one connection at a time
        # On a new one, so that the FDK has accepted every connection that we have closed.
        try:
            with closing(await self._connect()) as connection:
                await round_trip(connection, request, check)
        except (fn_socket.NotReady, fn_socket.IllegalSocket) as error:
            raise ServerGone(str(error)) from error
        handler.may_be_running = False
        return None

    async def _exchange(self, request: Request, on_answer: Respond, handler: _Handler) -> None:
        while self._idle:
            connection, _ = self._idle.pop()
            if sockets.is_readable(connection.stream):  # only a close is due between calls
                connection.close()
                continue
            with suppress(NotSent):
                return await self._round_trip(connection, request, on_answer, handler)
        try:
            await self._round_trip(await self._connect(), request, on_answer, handler)
        except (NotSent, fn_socket.NotReady, fn_socket.IllegalSocket) as error:
            self._discard()
            if isinstance(error, fn_socket.IllegalSocket):
                raise Failed(f"the function broke the contract: {error}") from error
            raise NotDelivered(f"the function stopped listening: {error}") from error

    async def _round_trip(
        self, connection: ClientConnection, request: Request, on_answer: Respond, handler: _Handler
    ) -> None:
        handler.may_be_running = True
        try:
            await round_trip(connection, request, on_answer)
        finally:
            handler.may_be_running = not connection.answered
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

    async def _try_to_recover(self, handler: _Handler) -> None:
        """We closed the connection under a handler. Only our own FDK can tell us that it has stopped."""
        lives_on = not self.lost.is_set() or self._calls > 1
        if handler.may_be_running and self._has_handshake and lives_on:
            with trio.move_on_after(_RECOVERY_TIMEOUT), suppress(ServerFault, CallError):
                await self._handshake(handler)

    async def _explain(self, fault: ServerFault) -> str:
        if not isinstance(fault, ServerGone):
            return f"broke the contract: {fault}"
        return await ending_of(self._instance) or "closed its connection before its response was complete"

    def _discard(self) -> None:
        """It gets no more calls, and is killed once those that it has have ended."""
        self._discarded = True
        self.lost.set()
        if not self._calls:
            self._instance.kill()

    async def _connect(self) -> ClientConnection:
        return ClientConnection(await fn_socket.connect(self._folder), self._limits.max_head)

    def _keep(self, connection: ClientConnection) -> None:
        self._idle.append((connection, expiry := trio.current_time() + IDLE_CONNECTION_TIMEOUT))
        self._idle_alarm.ring_by(expiry)

    def _close_idle(self) -> None:
        while self._idle:
            self._idle.pop()[0].close()

    async def _close_idle_connections(self) -> NoReturn:
        while True:
            await self._idle_alarm.wait()
            while self._idle and self._idle[0][1] <= trio.current_time():
                self._idle.popleft()[0].close()
            if self._idle:
                self._idle_alarm.ring_by(self._idle[0][1])
