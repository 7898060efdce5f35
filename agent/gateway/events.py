"""/publish-event: sending an event to every function that subscribes to it."""

from pathlib import Path

import trio

from agent.errors import StorageUnavailable
from agent.gateway.cors import refuse_preflight
from agent.gateway.targets import Target, Targets
from agent.gateway.websockets import refuse_websocket
from agent.http.exchange import Exchange
from agent.http.messages import HttpError, Response
from agent.http.router import Route, shift
from agent.http.spool import Spool, spooled
from agent.observability import access_log
from agent.observability.log import about, log
from agent.observability.traces.tracing import publishing
from agent.queue.events import PeerDelivery, deliver_event
from agent.queue.service import Queue
from agent.tasks import plain_nursery


class EventRoutes:
    def __init__(
        self, targets: Targets, queue: Queue, spool_folder: Path, to_peers: PeerDelivery | None
    ) -> None:
        self._to_peers = to_peers
        self._targets = targets
        self._queue = queue
        self._spool_folder = spool_folder

    def routes(self) -> dict[str, Route]:
        return {"publish-event": self.publish}

    async def publish(self, exchange: Exchange, rest: bytes) -> None:
        began = trio.current_time()
        refuse_preflight(exchange)
        refuse_websocket(exchange, "/publish-event")
        targets = self._targets.by_event(exchange, *shift(rest))
        publisher = targets[0].identity.replica
        # A replica that subscribes to its own event cannot take it while it waits for our answer.
        own = [t for t in targets if publisher and publisher.function_id == t.function.spec.fn.id]
        async with spooled(exchange.body, self._spool_folder) as body:
            if errors := await self._deliver([target for target in targets if target not in own], body):
                raise errors[0]
            exchange.keep_alive = exchange.keep_alive and not own
            if access_log.enabled:
                access_log.write(exchange.method, exchange.path, 204, trio.current_time() - began)
            try:
                await exchange.respond(Response(204))
            finally:
                await self._deliver(own, body)

    async def _deliver(self, targets: list[Target], body: Spool) -> list[Exception]:
        """One subscriber's failure does not cut the others short."""
        errors: list[Exception] = []

        async def deliver(target: Target) -> None:
            try:
                with publishing(target.function.spec.label, target.call):
                    await deliver_event(self._queue, target.function, target.call, body, self._to_peers)
            except (HttpError, StorageUnavailable) as error:
                label = target.function.spec.label
                log.error("the event %r is not queued: %s", target.call.event, error, extra=about(label))
                errors.append(error)

        async with plain_nursery() as nursery:
            for target in targets:
                nursery.start_soon(deliver, target)
        return errors
