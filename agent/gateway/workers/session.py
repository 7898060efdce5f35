"""One worker's connection, from the upgrade to the close: registering, and sorting what it sends."""

import logging
import math
from dataclasses import dataclass
from pathlib import Path

import trio

from agent.catalog.registry import Registry
from agent.catalog.worker_registry import WorkerRegistry
from agent.dispatch.function import Function
from agent.errors import StorageUnavailable, UserError
from agent.gateway.access import Access
from agent.gateway.identity import Identity
from agent.http.websocket import Closed, Message, WebSocket
from agent.observability.log import about, log
from agent.queue.service import Queue
from agent.replicas.worker import WorkerReplica
from agent.settings import Limits
from agent.tasks import in_background
from slimfaas_client import wire
from slimfaas_client.wire import MessageType

_GOING_AWAY, _POLICY, _TRY_LATER = 1001, 1008, 1013
_MOST_WARNINGS = 5
_REPORTS_AT_A_TIME = 64


@dataclass(frozen=True)
class Workers:
    """What all sessions share."""

    access: Access
    registry: Registry
    worker_registry: WorkerRegistry
    queue: Queue
    limits: Limits
    spool_folder: Path


class Session:
    def __init__(self, workers: Workers, socket: WebSocket, identity: Identity, tasks: trio.Nursery) -> None:
        self._identity = identity
        self._workers = workers
        self._socket = socket
        self._tasks = tasks
        self._until_registered = trio.move_on_after(workers.limits.register_timeout)
        self._function: Function | None = None
        self._replica: WorkerReplica | None = None
        self._reports = trio.Semaphore(_REPORTS_AT_A_TIME)
        self._warnings = 0

    async def run(self) -> None:
        why = Closed("the agent is stopping", _GOING_AWAY)
        try:
            with self._until_registered:
                async with in_background(self._end_with_token):
                    await self._socket.run(self._take)
            why = Closed(
                f"no Register within {self._workers.limits.register_timeout:g} s (--register-timeout)"
            )
        except Closed as closed:
            why = closed
        finally:
            self._socket.close(why)
            if self._function and self._replica:
                self._leave()
                self._replica.disconnected(str(why))
                log.info("the worker %s left: %s", self._replica.name, why, extra=self._about)

    async def _end_with_token(self) -> None:
        if token := self._identity.token:
            await self._workers.access.tokens.wait_until_invalid(token)
            raise Closed("its token has been revoked or has expired", _POLICY)

    @property
    def _about(self) -> dict[str, object] | None:
        return about(self._function.spec.label) if self._function else None

    def _leave(self) -> None:
        if self._function and self._replica and not self._replica.lost.is_set():
            self._workers.worker_registry.leave(self._function)

    async def _take(self, message: Message) -> None:
        try:
            if isinstance(message, str):
                await self._take_text(wire.decode_message(message))
            elif self._replica:
                await self._replica.take_frame(message)
        except wire.WireError as error:
            self._warn(f"a worker's message is ignored: {str(error)[:200]}")

    async def _take_text(self, message: wire.Message) -> None:
        match message.type:
            case MessageType.ASYNC_CALLBACK if self._replica:
                call_id, status = wire.read_callback(message.payload)
                if not self._replica.take_callback(call_id, status) and status != 202:
                    await self._reports.acquire()
                    self._tasks.start_soon(self._report_late, call_id, status)
            case MessageType.PING:
                self._socket.send_nowait(wire.encode_message(MessageType.PONG, message.correlation_id[:1000]))
            case MessageType.REGISTER:
                await self._register(message.correlation_id[:1000], message.payload)
            case MessageType.DRAIN if self._replica:
                self._leave()
                self._replica.drain()

    async def _register(self, correlation_id: str, payload: wire.Payload) -> None:
        try:
            if self._replica:
                raise UserError("This connection is registered already. Open another for each replica.")
            extensions = wire.read_extensions(payload)
            function = self._function = await self._workers.worker_registry.join(
                self._allowed(wire.read_register(payload))
            )
        except StorageUnavailable as error:  # a refusal would be final, and after this the worker tries again
            raise Closed(str(error), _TRY_LATER) from error
        except (UserError, wire.WireError) as error:
            self._warn(f"a worker is refused: {error}")
            response = wire.RegisterResponse(error=str(error))
        else:
            capacity = function.spec.slimfaas.number_parallel_request_per_pod
            spooling = self._workers.limits.max_spool, self._workers.spool_folder
            self._replica = WorkerReplica(self._socket, capacity, extensions, *spooling)
            self._until_registered.deadline = math.inf
            # This begins after the answer below is sent. Official clients drop a call that comes before it.
            self._tasks.start_soon(function.pool.serve, self._replica)
            log.info("the worker %s joined", self._replica.name, extra=self._about)
            response = wire.RegisterResponse(self._replica.connection_id, None, extensions)
        self._socket.send_nowait(wire.encode_register_response(correlation_id, response))

    def _allowed(self, given: wire.Registration) -> wire.Registration:
        name = given.function_name
        if not self._identity.may_register(name):
            raise UserError(f"This token may not register {name[:255]!r}. That needs the scope worker:NAME.")
        subscribed = tuple(entry for entry in given.events if self._identity.may_subscribe(entry[0]))
        if refused := [event[:100] for event, _ in given.events if not self._identity.may_subscribe(event)]:
            self._warn(f"a worker of {name!r} will not hear {refused[:10]}: its token lacks event:NAME")
        if closed := [each for each in given.depends_on if not self._may_wake(each)]:
            self._warn(f"a worker of {name!r} will not wake {closed[:10]}: its token lacks call:FUNCTION")
        return given._replace(events=subscribed, depends_on=tuple(filter(self._may_wake, given.depends_on)))

    def _may_wake(self, name: str) -> bool:
        function = self._workers.registry.by_name(name)
        return function is None or self._identity.may_depend_on(function.spec)

    async def _report_late(self, call_id: str, status: int) -> None:
        """Its try is not on this connection: the worker has reconnected, or took too long, or deferred."""
        assert self._function
        try:
            if call_id.isascii():
                await self._workers.queue.report(self._function.spec, call_id, status, None, late=True)
        except StorageUnavailable as error:
            self._warn(f"a late result is lost, so its call will run again: {error}")
        finally:
            self._reports.release()

    def _warn(self, text: str) -> None:
        self._warnings += 1
        level = logging.WARNING if self._warnings <= _MOST_WARNINGS else logging.DEBUG
        log.log(level, "%s", text, extra=self._about)
