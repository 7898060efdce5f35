"""Forwarding a call to another agent, over HTTP. The call and its answer travel in one header each."""

import base64
import time
from typing import Self
from weakref import WeakSet

import msgspec
import trio
from msgspec import Struct

from agent.dispatch.call import (
    Call,
    CallError,
    Failed,
    NotDelivered,
    TryInfo,
    Unavailable,
    platform_unavailable,
)
from agent.http.messages import (
    CALLER_CHECK_INTERVAL,
    Body,
    ClientFault,
    ClientGone,
    Respond,
    Response,
    read_all,
)
from agent.replicas.web import WebReplica
from agent.settings import KIB
from agent.tasks import in_background
from fdk.wire import Headers, find

ENVELOPE = b"Slimfn-Envelope"
GONE = 410  # the replica that was asked for
_FROM_WORKERS = (413, 502, 503, 504)  # any other refusal is the other agent's own


class _Envelope(Struct):
    def header(self) -> tuple[bytes, bytes]:
        return ENVELOPE, base64.b64encode(msgspec.msgpack.encode(self))

    @classmethod
    def of(cls, headers: Headers) -> Self:
        return msgspec.msgpack.decode(base64.b64decode(find(headers, ENVELOPE) or b""), type=cls)


class CallEnvelope(_Envelope):
    id: str
    method: bytes
    url: bytes
    path: bytes
    query: bytes
    headers: Headers
    event: str
    try_info: tuple[int, bool] | None = msgspec.field(name="attempt")
    seconds: float
    token_name: str = ""
    client: str = ""

    def call(self, body: Body) -> Call:
        try_info = TryInfo(*self.try_info) if self.try_info else None
        request = self.method, self.url, self.path, self.query, self.headers
        return Call(
            *request,
            body,
            event=self.event,
            token_name=self.token_name,
            client=self.client,
            try_info=try_info,
            id=self.id,
        )


class AnswerEnvelope(_Envelope):
    status: int
    headers: Headers


class _Refusal(Struct):
    message: str


class PeerClient:
    """To one other agent. It is also the `Instance` of the web replica that keeps its connections."""

    def __init__(self, address: tuple[str, int], secret: str, max_head: int) -> None:
        self.name = f"{address[0]}:{address[1]}"
        self.ended = trio.Event()
        self.ending = "left"
        self._authorization = (b"Authorization", f"Bearer {secret}".encode())
        self.workers: WeakSet[RemoteWorker] = WeakSet()
        self._web = WebReplica(self, address, capacity=0, max_head=max_head)
        self.maintain = self._web.maintain

    def kill(self) -> None:
        self.ended.set()

    async def send(self, path: str, call: Call, respond: Respond, deadline: float) -> None:
        try_info = (call.try_info.number, call.try_info.last) if call.try_info else None
        request = call.method, call.url, call.path, call.query, call.headers
        envelope = CallEnvelope(
            call.id, *request, call.event, try_info, deadline - time.time(), call.token_name, call.client
        )
        carrier = Call(b"POST", b"", path.encode(), b"", [self._authorization, envelope.header()], call.body)
        refusal: CallError | None = None

        async def unwrap(answer: Response) -> None:
            nonlocal refusal
            if answer.status == 200:
                inner = AnswerEnvelope.of(answer.headers)
                await respond(Response(inner.status, inner.headers, answer.body))
            else:
                refusal = await _refusal(answer, repeatable=isinstance(call.body, bytes))

        async def watch() -> None:
            while not (call.try_info.settled.is_set() if call.try_info else call.caller_gone()):
                with trio.move_on_after(CALLER_CHECK_INTERVAL):
                    await self.ended.wait()
                    raise Failed("it has fallen silent")
            raise ClientGone

        try:
            async with in_background(watch):
                await self._web.call(carrier, unwrap, deadline)
        except NotDelivered:
            # Nothing listens there. Its workers return with the next heartbeat, if it still says it has them.
            self._web.lost = trio.Event()
            for worker in self.workers:
                worker.lost.set()
            raise
        except msgspec.DecodeError as error:
            raise platform_unavailable(
                f"what answers at {self.name} is not an agent. Check --advertise."
            ) from error
        except Failed as error:
            raise platform_unavailable(f"the replica's agent, {self.name}, was lost") from error
        if refusal:
            raise refusal


async def _refusal(answer: Response, *, repeatable: bool) -> CallError:
    try:
        message = msgspec.json.decode(await read_all(answer.body, 64 * KIB), type=_Refusal).message
    except ClientFault as error:
        raise msgspec.DecodeError("no refusal is this long") from error
    if answer.status == GONE:
        return NotDelivered(message) if repeatable else platform_unavailable(message)
    if answer.status not in _FROM_WORKERS:
        return platform_unavailable(f"the replica's agent answered {answer.status}: {message}")
    return Unavailable(message) if answer.status == 503 else CallError(answer.status, message)


class RemoteWorker:
    """A worker that is connected to another agent, as a replica here."""

    host: str | None = None

    def __init__(self, client: PeerClient, function_id: str, name: str, capacity: int) -> None:
        self.name = name
        self.capacity = capacity
        self.lost = trio.Event()
        self._client = client
        client.workers.add(self)
        self._path = f"/call/{function_id}/{name}"

    async def call(self, call: Call, respond: Respond, deadline: float) -> None:
        try:
            await self._client.send(self._path, call, respond, deadline)
        except NotDelivered:
            self.lost.set()
            raise
