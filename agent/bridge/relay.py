"""Running the calls that a remote gateway sends for one function on its local replicas."""

import re
from contextlib import suppress
from dataclasses import dataclass, field
from string import punctuation
from urllib.parse import quote

import trio

from agent.dispatch.call import Call, TryInfo, Unavailable
from agent.dispatch.function import Function
from agent.dispatch.pool import Share
from agent.http.messages import (
    Body,
    ClientFault,
    ClientGone,
    HttpError,
    Response,
    declared_length,
    discard,
    held_to_length,
    length_of,
    pieces_of,
    watch_caller,
    without,
)
from agent.http.spool import Spool
from agent.ids import new_id
from agent.observability.log import about, log
from agent.queue.events import broadcast
from agent.tasks import in_background
from fdk.wire import CALL_ID, CALLER, CLIENT, SCHEME, end_to_end, find
from slimfaas_client import AsyncRequest, PublishEvent, SlimFaasClient, SlimFaasStreamError, SyncRequest, wire

_ID = re.compile(r"[A-Za-z0-9_-]{1,64}")


@dataclass
class _Outcome:
    """An async call's caller. The function's response has nowhere to go, so only its status counts."""

    status: int = 0
    reported: int = 0
    was_reported: trio.Event = field(default_factory=trio.Event)

    async def respond(self, response: Response) -> None:
        await discard(response.body)
        self.status = response.status

    def gone(self) -> bool:
        return False

    def end(self, status: int) -> None:
        self.reported = self.reported or status
        self.was_reported.set()


class Relay:
    def __init__(self, function: Function, client: SlimFaasClient) -> None:
        self._function = function
        self._outcomes: dict[str, _Outcome] = {}
        self._client = client
        self._cancel = client.send_sync_cancel
        self._send_callback = client.send_callback
        client.on_sync_request(self.on_sync)
        client.on_async_request(self.on_async)
        client.on_publish_event(self.on_event)

    async def on_sync(self, request: SyncRequest) -> None:
        spec, caller = self._function.spec, _Caller(request)
        try:
            call = self._call(request, b"")
            caller.call_id = call.id
            call.body = await _body_of(request, call)
            await self._function.call(call, caller, spec.clocks(spec.slimfaas.configuration.default_sync))
        except HttpError as error:
            if caller.responded or isinstance(error, ClientGone):
                await self._cancel(request.correlation_id)
            else:
                with suppress(ClientGone):
                    await caller.respond(error.response())

    async def on_async(self, request: AsyncRequest) -> int:
        spec, outcome = self._function.spec, _Outcome()
        clocks = spec.clocks(spec.slimfaas.configuration.default_async)
        share = Share(spec.slimfaas.number_parallel_request_per_pod)
        if earlier := self._outcomes.get(request.element_id):  # the gateway has given that try up
            earlier.end(202)  # which sends nothing
        self._outcomes[request.element_id] = outcome
        try:
            call = self._call(request, request.body or b"")
            call.id = request.element_id if _ID.fullmatch(request.element_id) else call.id
            call.try_info = TryInfo(request.try_number, request.is_last_try)
            await self._function.call(call, outcome, clocks, share)
            if outcome.status != 202:
                return outcome.status
            with trio.move_on_at(share.since + max(clocks.wait, clocks.run)):
                await outcome.was_reported.wait()
            return outcome.reported or 504
        except HttpError as error:
            return error.status
        finally:
            self._function.pool.drop(share)
            if self._outcomes.get(request.element_id) is outcome:
                del self._outcomes[request.element_id]

    async def report(self, name: str, call_id: str, status: int) -> None:
        """End a deferred call, if it is this function's."""
        spec = self._function.spec
        if outcome := self._outcomes.get(call_id):
            outcome.end(status)
        elif name in (spec.fn.name, spec.qualified_name) and _ID.fullmatch(call_id):
            try:  # it is late, or from before our start, and the gateway may still count it
                await self._send_callback(call_id, status)
            except RuntimeError as error:
                raise Unavailable("the bridge is stopping") from error

    async def on_event(self, event: PublishEvent) -> None:
        function, body = self._function, Spool(event.body or b"", len(event.body or b""))
        call = self._call(event, b"")
        call.event = event.event_name
        failed = await broadcast(function, function.pool.members, call, body)
        if failed == []:  # it reached no replica, so wake one
            failed = await broadcast(function, [None], call, body)
        if failed is not None:
            log.error(
                "the event %r is lost: no replica took it", call.event, extra=about(function.spec.label)
            )

    def _call(self, request: SyncRequest | AsyncRequest | PublishEvent, body: Body) -> Call:
        try:
            headers = end_to_end(wire.headers_to_pairs(request.headers))
            wire.check_headers({request.method: ""})  # a method is spelt like a header's name
        except wire.WireError as error:
            raise ClientFault(400, str(error)) from error
        path, query = b"/" + _escaped(request.path), _escaped(request.query.removeprefix("?"))
        scheme = b"https://" if find(headers, SCHEME) == b"https" else b"http://"
        origin = scheme + (find(headers, b"host") or b"localhost")
        url = b"%b/function/%b%b" % (
            origin,
            self._function.spec.fn.name.encode(),
            path if request.path else b"",
        )
        given_id = (find(headers, CALL_ID) or b"").decode()  # the same id in both logs
        # SlimFaas accepts no extension, and would let any caller set these headers.
        vouched_for = headers if self._client.extensions else []
        return Call(
            method=request.method.encode(),
            url=url + (b"?" + query if query else b""),
            path=path,
            query=query,
            headers=without(headers, b"host", b"expect"),
            body=body,
            token_name=(find(vouched_for, CALLER) or b"").decode("ascii", "replace"),
            client=(find(vouched_for, CLIENT) or b"").decode("ascii", "replace"),
            id=given_id if _ID.fullmatch(given_id) else new_id(),
        )


class _Caller:
    def __init__(self, request: SyncRequest) -> None:
        self.call_id = ""
        self.responded = False
        self._writer = request.response

    def gone(self) -> bool:
        return self._writer.cancelled

    async def respond(self, response: Response) -> None:
        headers = [*without(response.headers, b"fn-call-id"), (CALL_ID, self.call_id.encode())]
        if length := length_of(response.body):
            headers = [*without(headers, b"content-length"), (b"Content-Length", b"%d" % length)]
        try:
            await self._writer.start(response.status, wire.headers_to_map(headers))
            self.responded = True
            if isinstance(response.body, bytes):
                return await self._writer.write(response.body)
            async with in_background(lambda: watch_caller(self.gone)):
                async for piece in pieces_of(response.body):
                    await self._writer.write(piece)
        except SlimFaasStreamError as error:
            raise ClientGone from error
        return None


class _Upload:
    length: int | None = None

    def __init__(self, request: SyncRequest) -> None:
        self.ahead = b""
        self._source = request.body

    async def read(self) -> bytes:
        piece, self.ahead = self.ahead, b""
        try:
            return piece or await anext(self._source, b"")
        except SlimFaasStreamError as error:
            raise ClientGone from error


async def _body_of(request: SyncRequest, call: Call) -> Body:
    """The protocol does not say whether a body follows, so we wait for its first piece to find out."""
    upload = _Upload(request)
    if not (first := await upload.read()):
        return b""
    if declared_length(call.headers) == len(first):
        return first
    upload.ahead = first
    return held_to_length(upload, call.headers, lambda problem: ClientFault(400, problem))


def _escaped(text: str) -> bytes:
    """SlimFaas sends a path decoded, and slimfn as it came."""
    return quote(text, safe=punctuation.replace("#", ""), errors="replace").encode()
