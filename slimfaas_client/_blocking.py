"""A sync request for a plain `def` handler: the same methods, called from its thread without `await`."""

from collections.abc import Awaitable, Callable
from dataclasses import dataclass
from typing import Any, Self, TypeVar

from anyio import from_thread

from slimfaas_client._errors import SlimFaasStreamError
from slimfaas_client._models import SyncRequest
from slimfaas_client._streams import ResponseHeaders, SyncBodyStream, SyncResponseWriter

_T = TypeVar("_T")


class LoopAccess:
    """A thread's way into the event loop, which is shut when the client stops waiting for the thread."""

    def __init__(self) -> None:
        self.shut = False

    def run(self, function: Callable[..., Awaitable[_T]], *arguments: Any) -> _T:
        if self.shut:
            raise SlimFaasStreamError("the client was closed before this handler finished")

        async def call() -> _T:
            return await function(*arguments)

        return from_thread.run(call)


class BlockingBodyStream:
    def __init__(self, body: SyncBodyStream, loop: LoopAccess) -> None:
        self._body, self._loop = body, loop

    def __iter__(self) -> Self:
        return self

    def __next__(self) -> bytes:
        chunk: bytes | None = self._loop.run(anext, self._body, None)
        if chunk is None:
            raise StopIteration
        return chunk

    def read(self, n: int = -1) -> bytes:
        return self._loop.run(self._body.read, n)

    def readall(self) -> bytes:
        return self.read()


class BlockingResponseWriter:
    def __init__(self, response: SyncResponseWriter, loop: LoopAccess) -> None:
        self._response, self._loop = response, loop

    @property
    def cancelled(self) -> bool:
        return self._response.cancelled

    def start(self, status_code: int = 200, headers: ResponseHeaders | None = None) -> None:
        self._loop.run(self._response.start, status_code, headers)

    def write(self, data: bytes) -> None:
        self._loop.run(self._response.write, data)

    def complete(self) -> None:
        self._loop.run(self._response.complete)


@dataclass
class BlockingSyncRequest:
    correlation_id: str
    method: str
    path: str
    query: str
    headers: dict[str, list[str]]
    body: BlockingBodyStream
    response: BlockingResponseWriter


def blocking_view(request: SyncRequest, loop: LoopAccess) -> BlockingSyncRequest:
    body, response = BlockingBodyStream(request.body, loop), BlockingResponseWriter(request.response, loop)
    return BlockingSyncRequest(**{**vars(request), "body": body, "response": response})
