"""Accept the agent's connections and answer its requests, one at a time."""

from __future__ import annotations

from contextlib import suppress

from fdk import wire
from fdk.api.request import Request
from fdk.http1.codec import Head, Malformed
from fdk.server import logs, reply, tracebacks
from fdk.server.connection import Connection, Disconnected
from fdk.server.invoke import invoke
from fdk.server.loader import Function, LoadError
from fdk.server.scheduler import Scheduler, isolated

TYPE_CHECKING = False
if TYPE_CHECKING:
    from collections.abc import Callable
    from socket import socket
    from typing import Protocol

    from fdk.server.output import Output

    class Debugging(Protocol):
        after_call: Callable[[], None] | None  # set once a debugger has been used


class Service:
    """Serves a function; or, given the reason why it did not load, tells the agent that once."""

    def __init__(
        self, function: Function | LoadError, output: Output, debugging: Debugging, *, handshake: bool
    ) -> None:
        self.is_busy = False
        self.concurrency = 1  # if the handshake asks for more, `run` returns
        self._stopping = False
        self._function = function
        self._output = output
        self._debugging = debugging
        self._handshake = handshake
        if isinstance(function, Function):
            self._scheduler = Scheduler(function.loop, while_waiting=function.while_waiting)
        else:
            self._scheduler = Scheduler("asyncio")

    @property
    def is_stopping(self) -> bool:
        return self._stopping

    def run(self, listener: socket) -> None:
        try:
            self._scheduler.run(self._accept(listener))
        except BaseException as error:
            if not (self._stopping and type(error).__name__ == "CancelledError"):  # asyncio may be unloaded
                raise

    def stop_after_request(self) -> None:
        self._stopping = True

    def stop_waiting(self) -> None:
        """Make `run` return, though no request comes. Only for a function that runs on asyncio."""
        self._stopping = True
        self._scheduler.cancel_soon(unless=lambda: self.is_busy)

    async def _accept(self, listener: socket) -> None:
        if isinstance(self._function, Function) and self._function.is_async:
            await self._scheduler.start_loop()  # now, so that the first call does not pay for it
        while not self._stopping and self.concurrency == 1:
            await self._scheduler.wait_readable(listener)
            with suppress(Disconnected, ConnectionAbortedError):
                await self._serve_connection(Connection(listener.accept()[0], self._scheduler))

    async def _serve_connection(self, connection: Connection) -> None:
        try:
            while True:
                head = await connection.next_request()
                self.is_busy = True
                try:
                    await self.answer(connection, head)
                finally:
                    self.is_busy = False
                if self._stopping or self.concurrency > 1 or not await connection.reuse():
                    return
        except Malformed as error:
            await connection.send_whole(reply.refusal(400, str(error)))
        finally:
            await connection.close()

    async def answer(self, connection: Connection, head: Head) -> None:
        method, path, headers = head.method, head.target.partition(b"?")[0], head.headers
        asks_ready = self._handshake and (method, path) == (b"GET", wire.READY_TARGET)
        if isinstance(self._function, LoadError):
            self._stopping = True
            status, traceback = (500, self._function.traceback) if asks_ready else (502, b"")
            await connection.send_whole(reply.refusal(status, str(self._function), traceback=traceback))
        elif asks_ready:
            await connection.send_whole(reply.Reply(200, self._agree(self._function, headers), b"", 0))
        elif path != wire.CALL_TARGET:
            await connection.send_whole(reply.refusal(404, "a function is called with POST /call"))
        elif method != b"POST":
            allow = (b"Allow", b"POST")
            await connection.send_whole(reply.refusal(405, "a function is called with POST /call", allow))
        else:
            await self._call(self._function, Request(headers, connection.body), connection)

    def _agree(self, function: Function, handshake: wire.Headers) -> wire.Headers:
        asked = wire.find(handshake, wire.CONCURRENCY) or b""
        if not (asked.isdigit() and len(asked) < 10 and int(asked) > 1):
            return []
        self.concurrency = int(asked)
        return [(wire.CONCURRENCY, wire.AS_TASKS if function.is_async else wire.ON_THREADS)]

    async def _call(self, function: Function, request: Request, connection: Connection) -> None:
        self._output.begin_call(request)
        try:
            whole = await isolated(invoke(function.handler, request, connection, connection.scheduler))
            if whole is None:
                connection.check_stream_length()
        except Disconnected:
            raise
        except BaseException as error:  # sys.exit() or a cancellation fails the call, not the process
            logs.report_failure(error)
            if connection.is_streaming:
                raise Disconnected from error  # a missing end is the only way left to say so
            # Only our own agent knows to keep it from callers.
            whole = reply.failure(error, tracebacks.encode(error) if self._handshake else b"")
        finally:
            if self._debugging.after_call:
                self._debugging.after_call()
            self._output.end_call()
        await (connection.end_stream() if whole is None else connection.send_whole(whole))
