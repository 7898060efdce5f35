"""One server for sync, asyncio and trio handlers.

Importing an event loop costs a sync function more than the rest of its start. Yet an async one needs a
loop that lives as long as the process, on the main thread, and that keeps running between calls.

So the server is written once, as a coroutine. At first nothing that it awaits suspends: the sockets
simply block, and a single `send` runs it. When it first meets something async, it suspends once, and
`Scheduler.run` hands the same coroutine to a real loop, where it stays.
"""

from __future__ import annotations

import time
import types
from contextlib import suppress
from contextvars import copy_context
from functools import cache

TYPE_CHECKING = False
if TYPE_CHECKING:
    from asyncio import AbstractEventLoop, Task
    from collections.abc import Callable, Coroutine, Generator
    from socket import socket
    from typing import Any, TypeVar

    T = TypeVar("T")


class Scheduler:
    def __init__(
        self, library: str, *, has_loop: bool = False, while_waiting: Callable[[socket], None] | None = None
    ) -> None:
        """Until there is a loop, `while_waiting` may use the time before a socket is readable."""
        self._while_waiting = while_waiting
        self.has_loop = has_loop
        self._library = library
        self._task: Task[Any] | None = None

    def run(self, main: Coroutine[Any, Any, T]) -> T:
        try:
            main.send(None)
        except StopIteration as finished:
            result: T = finished.value
            return result

        async def resume() -> T:
            return await isolated(main)  # a plain `await` refuses a coroutine that has started

        if self._library == "trio":
            import trio

            return trio.run(resume)
        loop = _asyncio_loop()
        task = loop.create_task(resume())
        self._task = task
        while not task.done():
            # asyncio lets sys.exit() in any task stop the loop, besides failing that task.
            with suppress(SystemExit):
                loop.run_until_complete(task)
        return task.result()

    def cancel_soon(self, unless: Callable[[], bool]) -> None:
        """From a signal handler, cancel what `run` runs on asyncio. `unless` is asked between its steps."""
        if task := self._task:
            task.get_loop().call_soon_threadsafe(lambda: unless() or task.cancel())

    async def start_loop(self) -> None:
        """Go on inside an event loop."""
        if not self.has_loop:
            self.has_loop = True
            await _suspend()

    async def wait_readable(self, sock: socket) -> None:
        """Let other tasks, if there can be any, run until a read would not block."""
        if not self.has_loop:
            if self._while_waiting:
                self._while_waiting(sock)
            return
        if self._library == "trio":
            import trio

            await trio.lowlevel.wait_readable(sock)
        else:
            loop = _asyncio_loop()
            await _wait_asyncio(sock, loop.add_reader, loop.remove_reader)

    async def wait_writable(self, sock: socket) -> None:
        if not self.has_loop:
            return
        if self._library == "trio":
            import trio

            await trio.lowlevel.wait_writable(sock)
        else:
            loop = _asyncio_loop()
            await _wait_asyncio(sock, loop.add_writer, loop.remove_writer)

    async def sleep(self, seconds: float) -> None:
        if self.has_loop:
            await __import__(self._library).sleep(seconds)
        else:
            time.sleep(seconds)  # noqa: ASYNC251 - there is no loop to hold up


def run_on_asyncio(step: Callable[[], Coroutine[Any, Any, None]]) -> None:
    """Run something before or after the server, on the loop that calls run on."""
    scheduler = Scheduler("asyncio")

    async def main() -> None:
        await scheduler.start_loop()
        await step()

    scheduler.run(main())


@types.coroutine
def isolated(coroutine: Coroutine[Any, Any, T]) -> Generator[Any, Any, T]:
    """Await a coroutine in a copy of the context, so that the context variables it sets end with it."""
    context = copy_context()
    step: Callable[[Any], Any] = coroutine.send
    value = None
    while True:
        try:
            request = context.run(step, value)
        except StopIteration as finished:
            result: T = finished.value
            return result
        try:
            step, value = coroutine.send, (yield request)
        except BaseException as error:
            step, value = coroutine.throw, error


@types.coroutine
def _suspend() -> Generator[None, None, None]:
    yield


@cache
def _asyncio_loop() -> AbstractEventLoop:
    """The process's one loop. The function may have bound clients to the current one as it loaded."""
    import asyncio
    import atexit
    import warnings

    with warnings.catch_warnings(action="ignore", category=DeprecationWarning), suppress(RuntimeError):
        if not (loop := asyncio.get_event_loop()).is_closed():
            return loop
    loop = asyncio.new_event_loop()
    asyncio.set_event_loop(loop)
    atexit.register(lambda: loop.is_running() or loop.close())
    return loop


async def _wait_asyncio(sock: socket, watch: Callable[..., object], unwatch: Callable[[int], object]) -> None:
    ready = _asyncio_loop().create_future()
    watch(sock.fileno(), lambda: None if ready.done() else ready.set_result(None))
    try:
        await ready
    finally:
        unwatch(sock.fileno())
