"""Dispatching a connection's messages: starting calls, feeding their bodies, and refusing calls."""

from slimfaas_client import wire
from slimfaas_client._bodies import BodyTooLarge, ChunkedBodies
from slimfaas_client._errors import SlimFaasConnectionError, logger
from slimfaas_client._exchange import Exchange
from slimfaas_client._handlers import Runner
from slimfaas_client._models import AsyncRequest, PublishEvent
from slimfaas_client._options import Limits
from slimfaas_client._transport import Transport
from slimfaas_client._websocket import WebSocket
from slimfaas_client.spool import Spool
from slimfaas_client.wire import MessageType, WireError


class Dispatcher:
    def __init__(self, websocket: WebSocket, transport: Transport, runner: Runner, limits: Limits) -> None:
        self.closing = False
        self._websocket, self._transport, self._runner, self._limits = websocket, transport, runner, limits
        self._bodies = ChunkedBodies(limits.max_body_size, limits.max_handlers)

    def take_call(self, message: wire.Message) -> None:
        """Start an async request or an event."""
        try:
            body_id = wire.read_body_id(message.payload)
            body = self._bodies.take(body_id) if body_id else None
            kind = AsyncRequest if message.type == MessageType.ASYNC_REQUEST else PublishEvent
            call = kind.from_payload(message.payload)
        except BodyTooLarge as error:
            self.refuse(message, 413, str(error))
            return
        except WireError as error:
            self.refuse(message, 400, str(error))
            return
        call.body = body or call.body
        if reason := self._why_unavailable():
            self.refuse(message, 503, reason)
        elif isinstance(call, AsyncRequest):
            self._runner.start_async(call)
        else:
            self._runner.start_event(call)

    def refuse(self, message: wire.Message, status: int, reason: str) -> None:
        element_id = message.payload.get("elementId") or message.correlation_id
        if message.type == MessageType.ASYNC_REQUEST and element_id and isinstance(element_id, str):
            logger.warning("Answered async request %s with %d: %s", element_id, status, reason)
            self._runner.results.send(wire.encode_callback(element_id, status))
        else:
            what = "an event" if message.type == MessageType.PUBLISH_EVENT else "a message"
            logger.warning("Dropped %s: %s", what, reason)

    def take_frame(self, data: bytes) -> Exchange | None:
        """Act on a binary frame. Returns its exchange if that needs `make_room` before the next one."""
        try:
            kind, id, payload = wire.decode_frame(data)
        except WireError as error:
            self.lose_frame(data, str(error))
            return None
        if kind == MessageType.SYNC_REQUEST_START:
            self._start_exchange(id, payload)
        elif kind == MessageType.BODY_CHUNK:
            self._bodies.add(id, payload)
        elif (exchange := self._runner.exchanges.get(id)) is None:
            if kind == MessageType.SYNC_CANCEL:
                self._bodies.discard(id)
        elif kind == MessageType.SYNC_REQUEST_CHUNK:
            exchange.body.feed(payload)
            return exchange if exchange.body.full else None
        elif kind == MessageType.SYNC_REQUEST_END:
            exchange.body.end()
        elif kind == MessageType.SYNC_CANCEL:
            exchange.abort("the server cancelled the request")
        return None

    def lose_frame(self, opening: bytes, reason: str) -> None:
        """Drop an unusable frame, and see to it that no body passes for whole without it."""
        logger.warning("Dropped a frame: %s", reason)
        try:
            kind, id, _, _ = wire.decode_frame_header(opening)
        except WireError:
            return
        if kind == MessageType.BODY_CHUNK:
            raise SlimFaasConnectionError(f"part of a body was lost: {reason}")
        if kind == MessageType.SYNC_REQUEST_START:
            self._new_exchange(id).finish(400)
        elif exchange := self._runner.exchanges.get(id):
            exchange.abort(reason, notify_server=True)

    async def make_room(self, exchange: Exchange) -> None:
        try:
            await exchange.body.make_room()
        except OSError as error:
            if self._runner.exchanges.get(exchange.id) is not exchange:
                return  # its handler returned meanwhile, and closed the file
            reason = f"its handler reads too slowly, and the unread body cannot be kept: {error}"
            logger.warning("Cancelled sync request %s: %s", exchange.id, reason)
            exchange.abort(reason, notify_server=True)

    def _start_exchange(self, id: str, payload: bytes) -> None:
        if (running := self._runner.exchanges.get(id)) and not running.aborted:
            logger.warning("Dropped a second start of sync request %s", id)
            return
        exchange = self._new_exchange(id)
        try:
            head = wire.read_request_start(payload)
        except WireError as error:
            logger.warning("Answered sync request %s with 400: %s", id, error)
            exchange.finish(400)
            return
        if reason := self._why_unavailable():
            logger.warning("Answered sync request %s with 503: %s", id, reason)
            exchange.finish(503)
        else:
            self._runner.start_sync(exchange, head)

    def _new_exchange(self, id: str) -> Exchange:
        body = Spool(self._limits.max_spool_size, self._runner.disk_threads)
        return Exchange(id, self._websocket, self._transport, body, self._limits.cancel_grace)

    def _why_unavailable(self) -> str | None:
        if self.closing:
            return "the client is closing"
        if self._runner.full:
            return f"max_handlers ({self._limits.max_handlers}) are running already"
        return None
