"""One sync call on a worker's connection: binary frames in both directions at once."""

from pathlib import Path

import trio

from agent.dispatch.call import Call, CallError, Failed
from agent.http.messages import (
    CALLER_CHECK_INTERVAL,
    Body,
    ClientGone,
    Respond,
    Response,
    declared_length,
    discard,
    held_to_length,
    pieces_of,
)
from agent.http.websocket import WebSocket
from agent.ids import new_uuid
from agent.settings import KIB
from agent.tasks import in_background
from fdk.wire import end_to_end
from slimfaas_client import SlimFaasStreamError, wire
from slimfaas_client.spool import Spool, SpoolFull
from slimfaas_client.wire import MessageType

CHUNK = 32 * KIB  # the most that SlimFaas sends in a frame
_UNWANTED_BODY_GRACE = 1


async def send_chunks(socket: WebSocket, kind: MessageType, stream_id: str, body: Body) -> None:
    async for piece in pieces_of(body):
        view = memoryview(piece)
        for at in range(0, len(view), CHUNK):
            await socket.send(wire.encode_frame(kind, stream_id, view[at : at + CHUNK]))


class Stream:
    """It is also the response's body."""

    length: int | None = None

    def __init__(self, socket: WebSocket, max_spool: int, spool_folder: Path) -> None:
        self.id = new_uuid()
        self._socket = socket
        self._max_spool = max_spool
        self._spool = Spool(max_spool, None, str(spool_folder))
        self._head: Response | None = None
        self._error: CallError | None = None
        self._answered = trio.Event()
        self._opened = self._uploaded = False

    # The call's side

    async def open(self, head: wire.RequestHead, body: Body) -> None:
        frames = [wire.encode_request_start(self.id, head)]
        if isinstance(body, bytes) and len(body) <= CHUNK:  # then all of it leaves in one write
            frames += [wire.encode_frame(MessageType.SYNC_REQUEST_CHUNK, self.id, body)] if body else []
            frames.append(wire.encode_frame(MessageType.SYNC_REQUEST_END, self.id))
            self._uploaded = True
        await self._socket.send(*frames)
        self._opened = True

    async def exchange(self, call: Call, respond: Respond) -> None:
        if self._uploaded:
            return await self._deliver(call, respond)
        async with in_background(lambda: self._upload(call.body)):
            return await self._deliver(call, respond)

    async def aclose(self) -> None:
        self._cancel()
        await self._spool.aclose()

    async def read(self) -> bytes:
        try:
            return await self._spool.get() or b""
        except SlimFaasStreamError as error:
            raise self._error or Failed(str(error)) from error

    async def _upload(self, body: Body) -> None:
        await send_chunks(self._socket, MessageType.SYNC_REQUEST_CHUNK, self.id, body)
        await self._socket.send(wire.encode_frame(MessageType.SYNC_REQUEST_END, self.id))
        self._uploaded = True

    async def _deliver(self, call: Call, respond: Respond) -> None:
        while not self._answered.is_set():
            with trio.move_on_after(CALLER_CHECK_INTERVAL) as waiting:
                await self._answered.wait()
            if waiting.cancelled_caught and call.caller_gone():
                raise ClientGone
        if self._error:
            raise self._error
        assert self._head
        status, headers, whole = self._head.status, self._head.headers, self._spool.whole()
        if whole is not None and (call.method == b"HEAD" or declared_length(headers) in (None, len(whole))):
            await respond(Response(status, headers, whole))
        else:
            await respond(Response(status, headers, held_to_length(self, headers, _broke_the_protocol)))
            with trio.move_on_after(_UNWANTED_BODY_GRACE):  # after a HEAD, say: let the handler finish
                await discard(self)

    def _cancel(self) -> None:
        if self._opened and not (self._uploaded and self._spool.ended):
            self._opened = False
            self._socket.send_nowait(wire.encode_frame(MessageType.SYNC_CANCEL, self.id))

    # The connection's side

    async def take(self, kind: int, payload: bytes) -> None:
        if self._spool.ended or self._error:
            return
        if kind == MessageType.SYNC_CANCEL:
            self.fail(Failed("the worker cancelled the call"))
        elif kind == MessageType.SYNC_RESPONSE_START and self._head is None:
            self._take_head(payload)
        elif kind == MessageType.SYNC_RESPONSE_CHUNK and self._head:
            self._spool.feed(payload)
            if self._spool.full:
                await self._free_space()
        elif kind == MessageType.SYNC_RESPONSE_END and self._head:
            self._spool.end()
        elif MessageType.SYNC_RESPONSE_START <= kind <= MessageType.SYNC_RESPONSE_END:
            self.fail(_broke_the_protocol(f"a {MessageType(kind).name} came out of turn"))

    def fail(self, error: CallError) -> None:
        """A response that has arrived whole is delivered, whatever happens to the worker."""
        if not self._spool.ended:
            self._error = self._error or error
            self._spool.fail(str(error))
            self._cancel()
            self._answered.set()

    def _take_head(self, payload: bytes) -> None:
        try:
            status, headers = wire.read_response_start(payload)
            if status < 200:
                raise wire.WireError(f"{status} is not a final status")
            self._head = Response(status, end_to_end(wire.headers_to_pairs(headers)))
            self._answered.set()
        except wire.WireError as error:
            self.fail(_broke_the_protocol(str(error)[:200]))

    async def _free_space(self) -> None:
        try:
            await self._spool.make_room()
        except SpoolFull:
            self.fail(Failed(f"the caller fell more than {self._max_spool} bytes behind (--max-spool)"))
        except OSError as error:
            self.fail(Failed(f"the response cannot be kept for its slow caller: {error}"))


def _broke_the_protocol(problem: str) -> CallError:
    return Failed(f"the worker broke the protocol: {problem}")
