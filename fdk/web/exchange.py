"""One call's ASGI messages.

The server pulls a response from a handler, but an app pushes its own, and may work on after the last
byte. So the app runs in a task of its own, and hands over one message at a time.
"""

import asyncio
import logging
from collections.abc import Awaitable, Callable, Mapping
from contextlib import suppress
from typing import Any

from fdk.api.multimap import decode
from fdk.api.request import IncompleteBody, Request
from fdk.api.response import Response
from fdk.server.connection import Disconnected
from fdk.server.reply import InvalidResponse
from fdk.web.mount import AppResponse

App = Callable[[Any, Any, Any], Awaitable[None]]


class CallerLeft(ConnectionError):
    """Nobody is waiting for the rest of the response."""


class Exchange:
    """The app uses `run`'s `receive` and `send`. The server awaits `response`, and iterates over its body."""

    def __init__(self, request: Request) -> None:
        self._request = request
        self._changed = asyncio.Event()
        self._incoming: list[dict[str, Any]] = []
        self._head: Response | None = None
        self._outgoing: bytes | None = None
        self._sending = False
        self._complete = False  # the app has offered its last piece
        self._failure: BaseException | None = None
        self._over = False  # the server wants no more
        self._reader = asyncio.create_task(self._read())

    async def run(self, app: App, scope: dict[str, Any]) -> None:
        try:
            await app(scope, self._receive, self._send)
            if not self._complete and not self._over:
                raise InvalidResponse("the app returned before its response was complete")
        except BaseException as error:
            if not self._complete and not self._over:
                self._failure = error
                self._notify()
            elif not self._is_about_leaving(error):
                report = "the app raised after the response to call %s"
                logging.getLogger("fn").exception(report, self._request.call_id)

    async def response(self) -> Response:
        try:
            await self._until_piece()
        except BaseException:
            await self.aclose()
            raise
        assert self._head
        if self._complete or self._request.method == "HEAD":  # which must not wait for an endless stream
            self._head.body = self._outgoing if self._complete else iter(())
            await self.aclose()
        else:
            self._head.body = self
        return self._head

    def __aiter__(self) -> "Exchange":
        return self

    async def __anext__(self) -> bytes:
        if self._outgoing is None:
            if self._complete:
                raise StopAsyncIteration
            self._sending = False  # being asked for more means that the last piece has been written
            self._notify()
            await self._until_piece()
        piece, self._outgoing = self._outgoing or b"", None
        return piece

    async def aclose(self) -> None:
        # The reader must be off the socket first. The app then wakes only after the reply has gone,
        # so that a background task which blocks does not hold it up.
        self._reader.cancel()
        await asyncio.wait([self._reader])
        self._over = True
        self._notify()

    async def _until_piece(self) -> None:
        await self._until(lambda: self._outgoing is not None or self._failure is not None or self._over)
        if self._outgoing is None:
            raise self._failure or Disconnected

    async def _read(self) -> None:
        """Stay one piece ahead of the app, so that cancelling a `receive` loses nothing."""
        body = self._request.stream()
        with suppress(IncompleteBody):
            async for piece in body:
                await self._until(lambda: not self._incoming)
                self._offer(piece, more=True)
            self._offer(b"", more=False)
            if not await body.wait_for_hang_up():
                return
        self._over = True
        self._notify()

    def _offer(self, piece: bytes, *, more: bool) -> None:
        self._incoming.append({"type": "http.request", "body": piece, "more_body": more})
        self._notify()

    async def _receive(self) -> dict[str, Any]:
        await self._until(lambda: bool(self._incoming) or self._over)
        if self._over:
            return {"type": "http.disconnect"}
        self._notify()
        return self._incoming.pop(0)

    async def _send(self, message: Mapping[str, Any]) -> None:
        await self._until(lambda: not self._sending or self._over)
        if self._complete:
            raise InvalidResponse("the app sent a message after its response was complete")
        if self._over:
            raise CallerLeft
        expected = "http.response.body" if self._head else "http.response.start"
        if message.get("type") != expected:
            raise InvalidResponse(f"the app sent another message where {expected} was due")
        if self._head is None:
            self._head = _head_of(message)
            # A head waits for the first piece, so that an error can still become a proper reply. But an
            # EventSource opens only with the head, and its first event may be a long way off.
            if not _is_event_stream(self._head):
                return
            message = {"body": b"", "more_body": True}
        piece = message.get("body", b"")
        if not isinstance(piece, bytes | bytearray | memoryview):
            raise InvalidResponse(f"an ASGI app's body is made of bytes, not {type(piece).__name__}")
        self._outgoing, self._sending, self._complete = bytes(piece), True, not message.get("more_body")
        self._notify()
        # A framework answers 500 and then raises. Let it, while the log still credits this call.
        if not (self._complete and self._head.status == 500):
            await self._until(lambda: not self._sending or self._over)

    def _is_about_leaving(self, error: BaseException | None) -> bool:
        """Whether an exception only says that the caller left, or that the replica is stopping."""
        if isinstance(error, BaseExceptionGroup):
            return all(map(self._is_about_leaving, error.exceptions))
        if isinstance(error, CallerLeft | asyncio.CancelledError):
            return True
        # Starlette has an exception of its own for it, which it also raises on http.disconnect.
        return type(error).__name__ == "ClientDisconnect" and not self._complete

    async def _until(self, condition: Callable[[], bool]) -> None:
        while not condition():
            await self._changed.wait()

    def _notify(self) -> None:
        self._changed.set()
        self._changed.clear()


def _head_of(message: Mapping[str, Any]) -> Response:
    try:
        headers = [(decode(name), decode(value)) for name, value in message.get("headers", ())]
    except (AttributeError, TypeError, ValueError) as error:
        raise InvalidResponse("the app's headers must be pairs of bytes") from error
    return AppResponse(None, message.get("status", 0), headers)


def _is_event_stream(head: Response) -> bool:
    types = (str(value) for name, value in head.headers if name.lower() == "content-type")
    return next(types, "").partition(";")[0].strip().lower() == "text/event-stream"
