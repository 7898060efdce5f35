"""One sync request and its response, tied to the connection that carried the request."""

from collections.abc import Callable

from anyio.lowlevel import checkpoint

from slimfaas_client import wire
from slimfaas_client._errors import SlimFaasStreamError
from slimfaas_client._models import SyncRequest
from slimfaas_client._streams import SyncBodyStream, SyncResponse, SyncResponseWriter
from slimfaas_client._transport import Transport
from slimfaas_client._websocket import WebSocket
from slimfaas_client.spool import Spool
from slimfaas_client.wire import MessageType

MAX_CHUNK = 64 * 1024 - 64  # with its header, under 64 KiB


class Exchange:
    def __init__(
        self, id: str, websocket: WebSocket, transport: Transport, body: Spool, grace: float
    ) -> None:
        self.id = id
        self.body = body
        self.aborted: str | None = None  # why nobody awaits the response any more
        self._websocket, self._transport, self._grace = websocket, transport, grace
        self._started = self._wrote = self._ended = self._must_stop = False
        self._stop_after: Callable[[float], None] | None = None

    def request(self, head: wire.RequestHead) -> SyncRequest:
        response = SyncResponseWriter(
            self.id, self.send_start, self.send_chunk, self.send_end, is_cancelled=lambda: bool(self.aborted)
        )
        return SyncRequest(self.id, *head, SyncBodyStream(self.body), response)

    async def send_start(self, _id: str, response: SyncResponse) -> None:
        self._check()
        if not self._started:  # a writer cannot know that the low-level coroutines began its response
            self._start(response.status_code, response.headers)

    async def send_chunk(self, _id: str, chunk: bytes) -> None:
        self._check()
        if not self._started:
            self._start(200, {})
        data = memoryview(chunk).cast("B")
        for offset in range(0, len(data), MAX_CHUNK):
            if self._transport.congested:
                await self._transport.wait_for_room()
                self._check()
            self._send(MessageType.SYNC_RESPONSE_CHUNK, data[offset : offset + MAX_CHUNK])
        # The first write may share a packet with the end. Later ones give way to the socket and to others.
        if self._wrote:
            await checkpoint()
        self._wrote = True

    async def send_end(self, _id: str) -> None:
        if not self._ended:
            self._check()
            self.finish(200)

    def finish(self, status: int) -> None:
        """End the response if it is still open, with this status if it has none yet."""
        if self._ended or self.aborted:
            return
        if not self._started:
            self._start(status, {})
        self._ended = True
        self._send(MessageType.SYNC_RESPONSE_END)

    def fail(self, status: int) -> None:
        """Report a failure. Once the status has gone, only a cancel tells the caller that the body is cut."""
        if self._started:
            self.cancel("its handler failed")
        else:
            self.finish(status)

    def cancel(self, reason: str) -> None:
        """Give the call up from this side."""
        if not self._ended and not self.aborted:
            self._send(MessageType.SYNC_CANCEL)
            self.aborted = reason
        if not self.body.ended:
            self.body.fail(reason)

    def abort(self, reason: str, *, notify_server: bool = False) -> None:
        """Stop the handler. One that has completed its response may go on with other work."""
        if not self._ended and not self.aborted:
            self._must_stop = True
            self.on_abort(self._stop_after)
            if not notify_server:
                self.aborted = reason
        self.cancel(reason)

    def on_abort(self, stop_after: Callable[[float], None] | None) -> None:
        self._stop_after = stop_after
        if stop_after and self._must_stop:  # the abort may come before the handler begins
            stop_after(self._grace)

    def _check(self) -> None:
        if self.aborted:
            raise SlimFaasStreamError(f"the response cannot be sent: {self.aborted}")
        if self._ended:
            raise SlimFaasStreamError("the response is already completed")

    def _start(self, status: int, headers: wire.HeaderMap) -> None:
        self._websocket.send_bytes(wire.encode_response_start(self.id, status, headers))
        self._started = True

    def _send(self, kind: MessageType, payload: bytes | memoryview = b"") -> None:
        self._websocket.send_bytes(wire.encode_frame(kind, self.id, payload))
