"""A replica that is a worker at the other end of a WebSocket, in SlimFaas's protocol."""

import secrets
from collections.abc import Callable, Collection, Iterator
from contextlib import aclosing, contextmanager
from dataclasses import dataclass, field
from functools import partial
from pathlib import Path

import trio

from agent.dispatch.call import Call, CallError, Failed, NotDelivered, TryInfo, Unavailable
from agent.http.messages import ClientGone, Respond, Response, length_of, read_all, without
from agent.http.websocket import WebSocket
from agent.ids import new_uuid
from agent.replicas.fn_contract import platform_headers, without_reserved_headers
from agent.replicas.worker_stream import CHUNK, Stream, send_chunks
from agent.settings import MIB
from agent.tasks import in_background
from fdk.wire import CLIENT, SCHEME
from slimfaas_client import wire
from slimfaas_client.wire import MessageType

_OFFICIAL_MESSAGE = MIB  # given a larger one, the official client drops its connection


@dataclass(slots=True)
class _Callback:
    came: trio.Event = field(default_factory=trio.Event)
    outcome: int | Exception = 0

    def settle(self, outcome: int | Exception) -> None:
        self.outcome = self.outcome or outcome
        self.came.set()


class WorkerReplica:
    host: str | None = None

    def __init__(
        self,
        socket: WebSocket,
        capacity: int,
        extensions: Collection[str],
        max_spool: int,
        spool_folder: Path,
    ) -> None:
        self.connection_id = secrets.token_hex(16)
        self.name = f"ws-{self.connection_id[:8]}"
        self.capacity = capacity
        self.lost = trio.Event()
        self._socket = socket
        self._official = not extensions
        self._takes_chunks = wire.CHUNKED_BODIES in extensions
        self._new_stream = partial(Stream, socket, max_spool, spool_folder)
        self._streams: dict[str, Stream] = {}
        self._callbacks: dict[str, _Callback] = {}
        self._announcing = 0  # calls that are on their way, and that the worker has not yet heard of
        self._drain_asked = False
        self._gone: str | None = None

    async def call(self, call: Call, respond: Respond, deadline: float) -> None:
        if self.lost.is_set():
            raise NotDelivered(f"the worker {self.name} is leaving")
        head = _head_of(call, deadline, official=self._official)
        if call.event:
            await self._announce(call, lambda body: wire.encode_event(call.id, call.event, head, body))
            await respond(Response(204))  # the protocol has no answer to an event
        elif call.try_info:
            await respond(Response(await self._call_async(call, call.try_info, head)))
        else:
            await self._call_sync(call, head, respond)

    async def _call_sync(self, call: Call, head: wire.RequestHead, respond: Respond) -> None:
        async with aclosing(self._new_stream()) as stream:
            self._streams[stream.id] = stream
            try:
                with self._on_its_way():
                    await stream.open(head, call.body)
                await stream.exchange(call, respond)
            finally:
                del self._streams[stream.id]

    async def _call_async(self, call: Call, try_info: TryInfo, head: wire.RequestHead) -> int:
        def encode(body: bytes | str | None) -> str:
            return wire.encode_async_request(
                call.id, head, body, try_number=try_info.number, is_last_try=try_info.last
            )

        async def leave_if_settled() -> None:
            await try_info.settled.wait()
            callback.settle(ClientGone())

        callback = self._callbacks[call.id] = _Callback()
        try:
            await self._announce(call, encode)
            async with in_background(leave_if_settled):
                await callback.came.wait()
        finally:
            if self._callbacks.get(call.id) is callback:
                del self._callbacks[call.id]
        if isinstance(callback.outcome, Exception):
            raise callback.outcome
        return callback.outcome

    async def _announce(self, call: Call, encode: Callable[[bytes | str | None], str]) -> None:
        """Send an async request or an event, with its body."""
        size = length_of(call.body) or 0
        with self._on_its_way():
            if self._takes_chunks and size > CHUNK:
                await self._send_in_chunks(call, encode)
            elif size * 4 // 3 > _OFFICIAL_MESSAGE:
                raise _too_large(size)
            else:
                body = await read_all(call.body, size)
                message = encode(None if not body and call.method in (b"GET", b"HEAD", b"DELETE") else body)
                if len(message) > _OFFICIAL_MESSAGE:
                    raise _too_large(size)
                await self._socket.send(message)
        if self._gone:
            raise Unavailable(self._gone)

    async def _send_in_chunks(self, call: Call, encode: Callable[[str], str]) -> None:
        body_id = new_uuid()
        try:
            await send_chunks(self._socket, MessageType.BODY_CHUNK, body_id, call.body)
            await self._socket.send(encode(body_id))
        except BaseException:
            self._socket.send_nowait(wire.encode_frame(MessageType.SYNC_CANCEL, body_id))
            raise

    @contextmanager
    def _on_its_way(self) -> Iterator[None]:
        self._announcing += 1
        try:
            yield
        finally:
            self._announcing -= 1
            self._confirm_drain()

    # What the connection brings

    async def take_frame(self, data: bytes) -> None:
        """Raises `WireError`, after failing the call whose body would otherwise have a gap."""
        kind, stream_id, _, _ = wire.decode_frame_header(data)
        if stream := self._streams.get(stream_id):
            try:
                await stream.take(kind, wire.decode_frame(data).payload)
            except wire.WireError as error:
                stream.fail(Failed(f"the worker broke the protocol: {error}"))
                raise

    def take_callback(self, call_id: str, status: int) -> bool:
        """Whether a try on this connection was waiting for it."""
        if callback := self._callbacks.pop(call_id, None):
            callback.settle(status)
        return callback is not None

    def drain(self) -> None:
        self._drain_asked = True
        self.lost.set()
        self._confirm_drain()

    def _confirm_drain(self) -> None:
        if self._drain_asked and not self._announcing:
            self._drain_asked = False
            self._socket.send_nowait(wire.encode_message(MessageType.DRAIN))

    def disconnected(self, reason: str) -> None:
        self._gone = f"the worker {self.name} left: {reason}"
        self.lost.set()
        for stream in self._streams.values():
            stream.fail(Unavailable(self._gone))
        for callback in self._callbacks.values():
            callback.settle(Unavailable(self._gone))


def _head_of(call: Call, deadline: float, *, official: bool = False) -> wire.RequestHead:
    headers = [
        (b"Host", call.url.split(b"/")[2]),
        *without_reserved_headers(call.headers),
        *platform_headers(call, deadline),
    ]
    if official:  # its author never asked for callers' addresses, and it may run anywhere
        headers = without(headers, CLIENT.lower())
    if call.url.startswith(b"https:"):
        headers.append((SCHEME, b"https"))
    if length := length_of(call.body):
        headers.append((b"Content-Length", b"%d" % length))
    query = "?" + call.query.decode() if call.query else ""
    return wire.RequestHead(call.method.decode(), call.path[1:].decode(), query, wire.headers_to_map(headers))


def _too_large(size: int) -> CallError:
    return CallError(
        413,
        f"its body of {size} bytes is too large for this worker, whose client takes about 750 KiB."
        " slimfn's slimfaas_client takes any size.",
    )
