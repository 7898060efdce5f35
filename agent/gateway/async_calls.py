"""/async-function, and the routes for a queued call's callback, status and result."""

import re
from dataclasses import replace
from urllib.parse import quote

import trio

from agent.catalog.registry import Registry
from agent.gateway.cors import refuse_preflight
from agent.gateway.targets import NOT_FOR_FUNCTIONS, Target, Targets
from agent.gateway.websockets import refuse_websocket
from agent.http.exchange import Exchange
from agent.http.messages import HttpError, Response, json_response, without
from agent.http.router import Route, require, segments, shift
from agent.observability import access_log
from agent.observability.traces.tracing import publishing
from agent.queue.enqueue import EnqueueOptions
from agent.queue.lifecycle import UNFINISHED, Record
from agent.queue.payloads import Result
from agent.queue.service import Queue
from agent.queue.views import CallView, view_of
from fdk import wire

_KEY = re.compile(rb"[ -~]{1,255}")


class QueueRoutes:
    def __init__(self, targets: Targets, registry: Registry, queue: Queue, max_result: int) -> None:
        self._targets = targets
        self._registry = registry
        self._queue = queue
        self._max_result = max_result

    def routes(self) -> dict[str, Route]:
        return {
            "async-function": self.by_name,
            "async-function-callback": self.callback,
            "async-function-status": self.status,
            "async-function-result": self.result,
        }

    async def by_name(self, exchange: Exchange, rest: bytes) -> None:
        refuse_preflight(exchange)
        refuse_websocket(exchange, "/async-function")
        await self.accept(exchange, self._targets.by_name(exchange, *shift(rest)))

    async def accept(self, exchange: Exchange, target: Target) -> None:
        began = trio.current_time()
        key = wire.find(exchange.headers, b"idempotency-key")
        if key is not None and not _KEY.fullmatch(key):
            raise HttpError(400, "an Idempotency-Key is 1 to 255 printable ASCII characters")
        name = self._registry.name_of(target.function)
        options = EnqueueOptions(target.private, key.decode() if key else None, target.identity.key)
        with publishing(target.function.spec.label, target.call):
            enqueued = await self._queue.accept(target.function.spec, target.call, options)
        call_id = enqueued.id.encode()
        location = b"/async-function-status/%b/%b" % (quote(name).encode(), call_id)
        headers = [(wire.ELEMENT_ID, call_id), (wire.CALL_ID, call_id), (b"Location", location)]
        if enqueued.repeated:
            headers.append((b"Idempotent-Replayed", b"true"))
        else:
            target.function.history.queued(target.function.spec, target.call, enqueued.id)
        if access_log.enabled:
            target.function.log_access(replace(target.call, id=enqueued.id), 202, trio.current_time() - began)
        await exchange.respond(Response(202, headers))

    async def callback(self, exchange: Exchange, rest: bytes) -> None:
        name, call_id, outcome = segments(exchange, rest, 3)
        require(exchange, b"POST")
        function = self._registry.by_name(name)
        if function and (record := await self._find(exchange, name, call_id)):
            if not await self._queue.has_run(record):
                raise HttpError(409, "no replica has been given that call yet, so it has no try to end")
            status = 200 if outcome.lower() == "success" else 500
            content_type = [header for header in exchange.headers if header[0].lower() == b"content-type"]
            result = await Result.of(Response(status, content_type, exchange.body), self._max_result)
            await self._queue.report(function.spec, call_id, status, result)
        else:  # SlimFaas answers 200 to an id that it does not know
            self._targets.function(exchange, name)
        await exchange.respond(Response(200))

    async def status(self, exchange: Exchange, rest: bytes) -> None:
        await exchange.respond(json_response(self._view(await self._asked_for(exchange, rest))))

    async def result(self, exchange: Exchange, rest: bytes) -> None:
        record = await self._asked_for(exchange, rest)
        if record.state in UNFINISHED:
            response = json_response(self._view(record), 202)
            response.headers.append((b"Retry-After", b"1"))
        elif (result := await self._queue.result(record.id)) is None:
            status = record.history[-1].status if record.history else 0
            raise HttpError(status if status >= 500 else 410, record.problem or "the call left no result")
        elif result.body is None:
            raise HttpError(410, f"the result was larger than {self._max_result} bytes (--max-result)")
        else:
            headers = without(result.headers, *NOT_FOR_FUNCTIONS, b"date")
            response = Response(result.status, headers, result.body)
            # Any caller can make a page its result, by a callback. It must not act as one of ours.
            response.headers.append((b"Content-Security-Policy", b"sandbox"))
        response.headers.append((wire.CALL_ID, record.id.encode()))
        await exchange.respond(response)

    async def _asked_for(self, exchange: Exchange, rest: bytes) -> Record:
        name, call_id = segments(exchange, rest, 2)
        require(exchange, b"GET")
        if (record := await self._find(exchange, name, call_id)) is None:
            raise _no_call(call_id)
        return record

    async def _find(self, exchange: Exchange, name: str, call_id: str) -> Record | None:
        if (record := await self._queue.find(call_id)) is None:
            return None
        # A function that is gone has no name to check, and the id alone finds the call.
        function = self._registry.by_id(record.function_id)
        if function and function is not self._registry.by_name(name):
            return None
        if not self._targets.may_follow(exchange, function, record):
            raise _no_call(call_id)
        return record

    def _view(self, record: Record) -> CallView:
        return view_of(record, self._queue.state_of(record))


def _no_call(call_id: str) -> HttpError:
    return HttpError(404, f"that function has no call {call_id[:100]!r}, or it has expired (--result-ttl)")
