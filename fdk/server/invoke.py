"""Run a handler and deliver what it returns. The server and `fdk.testing` share this."""

from __future__ import annotations

import io
from functools import cache

from fdk.api import current
from fdk.api.errors import BadRequest, FormTooLarge
from fdk.api.request import Request
from fdk.api.response import Response
from fdk.server import reply

TYPE_CHECKING = False
if TYPE_CHECKING:
    from typing import Any, Protocol

    from fdk.api.decorator import Handler
    from fdk.server.scheduler import Scheduler

    class Sink(Protocol):
        """Where a streamed response goes."""

        async def start_stream(self, start: reply.Reply) -> None: ...
        async def send_piece(self, piece: bytes) -> None: ...


_FILE_BLOCK = 64 * 1024
_END = object()


async def invoke(handler: Handler, request: Request, sink: Sink, scheduler: Scheduler) -> reply.Reply | None:
    """Return a whole reply; or send a stream to `sink`, all but its end, and return None."""
    pieces = None
    current.request = request
    try:
        try:
            result = handler(request)
            if hasattr(type(result), "__await__"):
                await scheduler.start_loop()
                result = await result
            if type(result) is tuple and _looks_like_body_and_status(result):
                _hint_at_response()
            response = result if isinstance(result, Response) else Response(result)
            pieces = await _Pieces.of(response.body, scheduler)
            if pieces is None:
                return reply.whole(request, response)
            # Until the head is sent, an error can still become a proper reply.
            first = await pieces.next()
        except BadRequest as error:
            status = 413 if isinstance(error, FormTooLarge) else 400
            return reply.whole(request, Response({"message": str(error)}, status))

        await sink.start_stream(reply.stream_start(request, response, b"" if first is _END else first))
        while (piece := await pieces.next()) is not _END:
            await sink.send_piece(reply.encode_piece(piece)[0])
        return None
    finally:
        try:
            if pieces is not None:
                await pieces.close()
        finally:
            current.request = None


def _looks_like_body_and_status(result: tuple[object, ...]) -> bool:
    """Flask's `return body, 404`, with or without headers. A pair of numbers is more likely data."""
    match result:
        case (body, int(status)) | (body, int(status), dict() | list()):
            return 200 <= status <= 599 and not isinstance(body, int | float)
    return False


@cache  # once is enough, since the tuple may be meant
def _hint_at_response() -> None:
    import logging

    logging.getLogger("fn").warning(
        "the handler returned a tuple like (body, status), which is sent as a JSON array with status 200;"
        " to set the status, return fdk.Response(body, status)"
    )


class _Pieces:
    """One interface for iterators, async iterators and files."""

    def __init__(self, source: Any, *, is_async: bool) -> None:
        self._source = source
        self._is_async = is_async

    @classmethod
    async def of(cls, body: Any, scheduler: Scheduler) -> _Pieces | None:
        # request.stream() is of both kinds, and is no reason to start a loop.
        is_sync = hasattr(body, "__next__")
        if hasattr(body, "__aiter__") and (scheduler.has_loop or not is_sync):
            await scheduler.start_loop()
            return cls(aiter(body), is_async=True)
        return cls(body, is_async=False) if is_sync else None

    async def next(self) -> object:
        if self._is_async:
            return await anext(self._source, _END)
        if isinstance(self._source, io.BufferedReader | io.BufferedRandom | io.BytesIO):
            return self._source.read1(_FILE_BLOCK) or _END  # iterating would look for lines
        return next(self._source, _END)

    async def close(self) -> None:
        if self._is_async and hasattr(self._source, "aclose"):
            await self._source.aclose()
        elif hasattr(self._source, "close"):
            self._source.close()
