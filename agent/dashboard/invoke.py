"""Calling and waking a function from the dashboard.

The agent makes the call, and describes the response as data. So the function never sees the
dashboard's key, and the browser never acts on the function's cookies, redirects or markup.
"""

import re
import string
from collections.abc import Iterator
from typing import Annotated
from urllib.parse import quote

import trio
from msgspec import Meta, Struct

from agent.api.endpoints import ApiRequest, Endpoint
from agent.api.functions import named_function
from agent.catalog.registry import Registry
from agent.dispatch.call import Call
from agent.dispatch.function import Function
from agent.errors import UserError
from agent.functions.visibility import is_private
from agent.gateway.access import Access
from agent.http.exchange import Exchange
from agent.http.messages import ClientGone, HttpError, Response, without
from agent.queue.enqueue import EnqueueOptions
from agent.queue.service import Queue
from fdk import wire

_PREVIEW = 64 * 1024
_NAME = re.compile(r"[\w!#$%&'*+.^`|~-]+", re.ASCII)
_CONTROL = re.compile(r"[\x00-\x08\x0a-\x1f\x7f]")


class _Form(Struct):
    function: str
    method: Annotated[str, Meta(pattern=r"\A[A-Z]{1,20}\Z")] = "POST"
    target: Annotated[str, Meta(max_length=8192)] = "/"
    headers: Annotated[str, Meta(max_length=16384)] = ""  # one a line
    body: str = ""
    queued: bool = False


class _Outcome(Struct):
    id: str
    status: int = 0
    headers: list[tuple[str, str]] = []
    body: str = ""
    cut: bool = False
    seconds: float = 0


class InvokeEndpoints:
    def __init__(self, registry: Registry, access: Access, queue: Queue) -> None:
        self._registry = registry
        self._access = access
        self._queue = queue

    def endpoints(self) -> Iterator[Endpoint]:
        yield Endpoint("POST", "/call", "Call a function, or queue a call", self._call)
        yield Endpoint("POST", "/wake", "Wake a function", self._wake)

    async def _wake(self, request: ApiRequest) -> None:
        function = named_function(self._registry, (await request.json(_Form)).function)
        self._admit(request, function, function.spec.slimfaas.private)
        if function.spec.virtual:
            raise UserError("it is served by workers, which cannot be woken")
        function.pool.touch()

    async def _call(self, request: ApiRequest) -> _Outcome:
        form = await request.json(_Form)
        function = named_function(self._registry, form.function)
        call, spec = self._call_of(form, function, request.base_url), function.spec
        private = is_private(call.path, spec.slimfaas.paths_start_with_visibility, spec.slimfaas.private)
        self._admit(request, function, private)
        call.token_name, call.client = request.identity.name, request.exchange.client_address
        began, reader = trio.current_time(), _Reader(request.exchange, _Outcome(call.id))
        outcome = reader.outcome
        if form.queued:
            outcome.id, outcome.status = (
                (await self._queue.accept(spec, call, EnqueueOptions(private, None))).id,
                202,
            )
            function.history.queued(spec, call, outcome.id)
        else:
            try:
                await function.call(call, reader, spec.clocks(spec.slimfaas.configuration.default_sync))
            except ClientGone:
                raise
            except HttpError as error:
                await reader.respond(error.response())
        outcome.seconds = trio.current_time() - began
        return outcome

    def _admit(self, request: ApiRequest, function: Function, private: bool) -> None:
        if private and not request.identity.may_call(function.spec):
            raise HttpError(403, "--no-auth does not open what is private. Sign in with `slimfn dashboard`.")

    def _call_of(self, form: _Form, function: Function, base_url: str) -> Call:
        target = quote("/" + form.target.strip().removeprefix("/"), safe=string.punctuation.replace("#", ""))
        path, _, query = target.encode().partition(b"?")
        url = f"{base_url}/function/{quote(self._registry.name_of(function))}{target}"
        headers = without(
            wire.end_to_end(list(_headers(form.headers))), b"host", b"expect", b"content-length"
        )
        body = form.body.encode()
        headers += [(b"Content-Length", b"%d" % len(body))] if body else []
        return Call(
            form.method.encode(), url.encode(), path, query, self._access.without_credentials(headers), body
        )


class _Reader:
    """Keeps the start of a response. It reads the rest too, so that the call ends as any other would."""

    def __init__(self, exchange: Exchange, outcome: _Outcome) -> None:
        self.gone = exchange.gone
        self.outcome = outcome

    async def respond(self, response: Response) -> None:
        kept = response.body if isinstance(response.body, bytes) else b""
        while not isinstance(response.body, bytes) and (piece := await response.body.read()):
            if self.gone():
                raise ClientGone
            kept += piece if len(kept) <= _PREVIEW else b""
        self.outcome.status, self.outcome.cut = response.status, len(kept) > _PREVIEW
        self.outcome.headers = [(_text(name), _text(value)) for name, value in response.headers]
        self.outcome.body = _text(kept[:_PREVIEW])


def _headers(text: str) -> Iterator[tuple[bytes, bytes]]:
    for line in filter(str.strip, text.split("\n")):
        name, colon, value = line.strip().partition(":")
        if not (colon and _NAME.fullmatch(name)) or _CONTROL.search(value):
            raise UserError(f"{line[:60]!r} is not a header. Write one on each line, as `Name: value`.")
        yield name.encode(), value.strip().encode()


def _text(data: bytes) -> str:
    return data.decode(errors="backslashreplace")
