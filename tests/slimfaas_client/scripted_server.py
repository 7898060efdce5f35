"""A SlimFaas that does as each test says. It is built on `websockets`, and uses none of the client's code."""

import base64
import json
from collections import deque
from contextlib import asynccontextmanager, suppress

import anyio
from anyio.abc import SocketAttribute
from anyio.streams.tls import TLSStream
from websockets.frames import Opcode
from websockets.http11 import Request
from websockets.server import ServerProtocol

REGISTER, REGISTERED, ASYNC_REQUEST, CALLBACK, EVENT, PING, PONG, DRAIN = 0, 1, 2, 3, 4, 5, 6, 100
REQUEST_START, REQUEST_CHUNK, REQUEST_END = 0x10, 0x11, 0x12
RESPONSE_START, RESPONSE_CHUNK, RESPONSE_END = 0x20, 0x21, 0x22
CANCEL, BODY_CHUNK = 0x30, 0x40
HEAD = {"method": "POST", "path": "a/b", "query": "?x=1", "headers": {"Host": ["gateway"], "Via": ["1", "2"]}}
GONE = (OSError, anyio.EndOfStream, anyio.BrokenResourceError, anyio.ClosedResourceError)


def frame(kind, id, payload=b"", length=None):
    flags = 1 if kind in (REQUEST_END, RESPONSE_END) else 0
    length = len(payload) if length is None else length
    return bytes([kind]) + id.encode().ljust(36) + bytes([flags]) + length.to_bytes(4, "big") + payload


def message(kind, id="", payload=None):
    return json.dumps({"type": kind, "correlationId": id, "payload": payload})


def async_request(id, body=None, /, **fields):
    body = body and base64.b64encode(body).decode()
    payload = {"elementId": id, **HEAD, "body": body, "isLastTry": False, "tryNumber": 1}
    return message(ASYNC_REQUEST, id, payload | fields)


def event(name, body=None, /, **fields):
    body = body and base64.b64encode(body).decode()
    return message(EVENT, "e" * 32, {"eventName": name, **HEAD, "body": body} | fields)


def request_start(id, **fields):
    return frame(REQUEST_START, id, json.dumps(HEAD | fields).encode())


def chunks(id, body, kind=REQUEST_CHUNK):
    return [frame(kind, id, body[at : at + 32768]) for at in range(0, len(body), 32768)]


def sync_request(id, body=b"", **fields):
    return [request_start(id, **fields), *chunks(id, body), frame(REQUEST_END, id)]


class Peer:
    """One connection. It answers WebSocket's pings and closes by itself, and nothing else."""

    def __init__(self, server, stream):
        self.server, self.stream = server, stream
        self.protocol = ServerProtocol(max_size=None)
        self.reading = anyio.Lock()  # hold it to stop reading
        self.ended = anyio.Event()
        self._sending = anyio.Lock()
        self._received = deque()
        self._arrived = anyio.Event()

    async def pump(self):
        with suppress(*GONE):
            while not self.protocol.close_rcvd:
                async with self.reading:
                    pass
                self.protocol.receive_data(await self.stream.receive())
                self._received += self.protocol.events_received()
                self._arrived.set()
                await self.flush()
        self.ended.set()
        self._arrived.set()

    async def flush(self):
        if data := b"".join(self.protocol.data_to_send()):
            async with self._sending:
                await self.stream.send(data)

    async def receive(self):
        while not self._received:
            assert not self.ended.is_set(), "the client hung up"
            self._arrived = anyio.Event()
            await self._arrived.wait()
        return self._received.popleft()

    async def upgrade(self, refuse_with=None):
        self.request = request = await self.receive()
        assert isinstance(request, Request)
        response = self.protocol.reject(refuse_with, "no") if refuse_with else self.protocol.accept(request)
        self.protocol.send_response(response)
        await self.flush()

    async def await_register(self):
        await self.upgrade()
        self.register = await self.next_message(REGISTER)

    async def answer_register(self, **fields):
        payload = {"success": True, "error": None, "connectionId": "c" * 32} | fields
        await self.send(message(REGISTERED, self.register["correlationId"], payload))

    async def send(self, *messages):
        for each in messages:
            if isinstance(each, str):
                self.protocol.send_text(each.encode())
            else:
                self.protocol.send_binary(each)
        await self.flush()

    async def close(self):
        self.protocol.send_close(1000)
        await self.flush()

    async def hang_up(self):
        await anyio.aclose_forcefully(self.stream)

    async def next_message(self, kind):
        received = await self.receive()
        assert received.opcode is Opcode.TEXT, received
        envelope = json.loads(bytes(received.data))
        assert list(envelope) == ["type", "correlationId", "payload"]
        assert envelope["type"] == kind, envelope
        return envelope

    async def next_callback(self):
        payload = (await self.next_message(CALLBACK))["payload"]
        return payload["elementId"], payload["statusCode"]

    async def next_frame(self):
        received = await self.receive()
        assert received.opcode is Opcode.BINARY, received
        data = bytes(received.data)
        kind, id, payload = data[0], data[1:37].decode().strip(), data[42:]
        assert data == frame(kind, id, payload), "wrong flags, padding or length"
        return kind, id, payload

    async def next_response(self, id):
        """The status, headers and body of a response that ends properly."""
        kind, its_id, payload = await self.next_frame()
        assert (kind, its_id) == (RESPONSE_START, id)
        start, parts = json.loads(payload), []
        while (received := await self.next_frame())[:2] == (RESPONSE_CHUNK, id):
            parts.append(received[2])
        assert received == (RESPONSE_END, id, b"")
        return start["statusCode"], start["headers"], b"".join(parts)

    async def call(self, id, body=b"", **fields):
        await self.send(*sync_request(id, body, **fields))
        return await self.next_response(id)

    async def call_async(self, id, body=None, /, **fields):
        await self.send(async_request(id, body, **fields))
        its_id, status = await self.next_callback()
        assert its_id == id
        return status

    async def round_trip(self):
        """Shows that the client has read all that was sent, and has sent nothing that was not received."""
        self.protocol.send_ping(b"marker")
        await self.flush()
        received = await self.receive()
        assert (received.opcode, received.data) == (Opcode.PONG, b"marker"), received


class Server:
    def __init__(self, listener, tasks, tls):
        self._listener, self._tasks, self._tls = listener, tasks, tls
        self.url = f"{'wss' if tls else 'ws'}://127.0.0.1:{listener.extra(SocketAttribute.local_port)}/ws"
        self.streams = []

    async def accept(self):
        stream = await self._listener.accept()
        self.streams.append(stream)
        if self._tls:
            options = {"server_side": True, "ssl_context": self._tls, "standard_compatible": False}
            stream = await TLSStream.wrap(stream, **options)
        peer = Peer(self, stream)
        self._tasks.start_soon(peer.pump)
        return peer

    async def register(self, **fields):
        peer = await self.accept()
        await peer.await_register()
        await peer.answer_register(**fields)
        return peer


@asynccontextmanager
async def scripted_server(tls=None):
    listeners = await anyio.create_tcp_listener(local_host="127.0.0.1")
    async with listeners, anyio.create_task_group() as tasks:
        server = Server(listeners.listeners[0], tasks, tls)
        try:
            yield server
        finally:
            tasks.cancel_scope.cancel()
            with anyio.CancelScope(shield=True):
                for stream in server.streams:
                    await stream.aclose()
