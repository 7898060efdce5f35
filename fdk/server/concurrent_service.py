"""Answer several of the agent's connections at a time. Only a function with `concurrency` loads this.

The main thread runs the event loop, which accepts. Each connection gets a task there if the handler is
async, and else a thread, on which sockets simply block.

The agent gives a call up by closing its connection. Watching for that would cost every call, so the agent
then repeats the handshake, which is answered once such calls have stopped.
"""

import select
import socket
import sys
import time
from collections import deque
from collections.abc import Coroutine
from concurrent.futures import ThreadPoolExecutor
from contextlib import suppress
from functools import partial
from typing import Any

from fdk import wire
from fdk.api import current
from fdk.http1.codec import Malformed
from fdk.server import call_threads, reply, task_groups
from fdk.server.connection import Connection, Disconnected
from fdk.server.loader import Function
from fdk.server.scheduler import Scheduler, isolated
from fdk.server.service import Service

_POLL = 0.005
_STOP_PATIENCE = 5  # longer than the agent waits
_DISCONNECT_GRACE = 0.1  # for an ASGI app to act on http.disconnect, before it is cancelled


class _Link:
    """A connection, and the state of its latest request."""

    def __init__(self, sock: socket.socket, scheduler: Scheduler) -> None:
        self.socket = sock
        self.connection = Connection(sock, scheduler)
        self.unanswered: current.Call | None = None
        self.cancel: task_groups.Cancel | None = None  # a thread has none
        self.is_closing = False


class ConcurrentService:
    """Takes over from a `Service` whose handshake has asked for more than one call at a time."""

    _tasks: task_groups.Tasks

    def __init__(self, service: Service, function: Function) -> None:
        self._service = service
        self._function = function
        self._scheduler = Scheduler(function.loop)
        self._most_links = 2 * service.concurrency + 2  # each call may be followed by a handshake
        self._threads = ThreadPoolExecutor(self._most_links, "call")  # kept, for the sake of thread-locals
        self._links: set[_Link] = set()
        self._busy: set[_Link] = set()
        self._given_up: deque[current.Call] = deque(maxlen=self._most_links)
        self._stop_signal, self._stop_notice = socket.socketpair()  # so that a signal can wake the loop

    @property
    def is_busy(self) -> bool:
        return bool(self._busy)

    def run(self, listener: socket.socket) -> None:
        current.is_concurrent = True
        call_threads.follow_calls()
        self._scheduler.run(self._serve(listener))

    def stop_after_request(self) -> None:
        """Make `run` return once no call is running."""
        self._service.stop_after_request()
        with suppress(OSError):  # at a second signal
            self._stop_signal.shutdown(socket.SHUT_WR)

    stop_waiting = stop_after_request

    async def _serve(self, listener: socket.socket) -> None:
        await self._scheduler.start_loop()
        open_tasks = task_groups.on_trio if self._function.loop == "trio" else task_groups.on_asyncio
        async with open_tasks(self._service.concurrency) as self._tasks:
            self._tasks.spawn(partial(self._accept, listener))
            if not self._service.is_stopping:
                await self._scheduler.wait_readable(self._stop_notice)
            while self._busy:
                await self._scheduler.sleep(_POLL)

    async def _accept(self, listener: socket.socket) -> None:
        listener.setblocking(False)
        while not self._service.is_stopping:
            if len(self._links) >= self._most_links:
                await self._scheduler.sleep(_POLL)
                continue
            try:
                self._start(listener.accept()[0])
            except (BlockingIOError, ConnectionAbortedError):
                await self._scheduler.wait_readable(listener)
            except (OSError, RuntimeError) as error:  # out of files or threads, until another call ends
                print(f"{wire.WARNING_PREFIX}a call has to wait: {error}", file=sys.stderr)
                await self._scheduler.sleep(0.1)

    def _start(self, sock: socket.socket) -> None:
        is_async = self._function.is_async
        self._links.add(link := _Link(sock, self._scheduler if is_async else Scheduler(self._function.loop)))
        if is_async:
            self._tasks.spawn(partial(self._serve_as_task, link))
        else:
            self._threads.submit(self._serve_on_thread, link)

    async def _serve_as_task(self, link: _Link) -> None:
        try:
            with self._tasks.cancellable() as link.cancel:
                while await self._serve_request(link):
                    pass
        finally:
            await self._close(link)

    def _serve_on_thread(self, link: _Link) -> None:
        try:
            while self._run_on_thread(link, self._serve_request(link)):
                pass
        finally:
            self._run_on_thread(link, self._close(link))

    def _run_on_thread(self, link: _Link, step: Coroutine[Any, Any, object]) -> object:
        """A plain handler may return something async. The rest of that request then runs on the loop."""
        link.connection.scheduler.has_loop = False
        try:
            step.send(None)
        except StopIteration as finished:
            return finished.value

        async def resume() -> object:
            return await isolated(step)

        return self._tasks.run_from_thread(resume)

    async def _serve_request(self, link: _Link) -> bool:
        """Whether another may follow."""
        connection = link.connection
        try:
            head = await connection.next_request()
            self._busy.add(link)
            link.unanswered = current.Call()
            current.call.set(link.unanswered)
            if head.target == wire.READY_TARGET and not await self._stop_given_up_calls(connection.scheduler):
                await connection.send_whole(reply.refusal(500, "a call that was given up has not stopped"))
            else:
                await self._service.answer(connection, head)
            link.unanswered = None
            return not self._service.is_stopping and await connection.reuse()
        except Malformed as error:
            with suppress(Disconnected):
                await connection.send_whole(reply.refusal(400, str(error)))
            return False
        except Disconnected:
            return False
        finally:
            self._busy.discard(link)

    async def _close(self, link: _Link) -> None:
        link.is_closing = True
        if call := link.unanswered:
            self._given_up.append(call)
            if task := call.app_task:
                loop = task.get_loop()
                loop.call_soon_threadsafe(lambda: loop.call_later(_DISCONNECT_GRACE, task.cancel))
        try:
            await link.connection.close()
        finally:
            self._links.discard(link)

    async def _stop_given_up_calls(self, scheduler: Scheduler) -> bool:
        """Cancel the calls whose connections the agent has closed, and say whether all have stopped."""
        links = set(filter(_has_hung_up, self._links.copy()))
        deadline = time.monotonic() + _STOP_PATIENCE
        while (links := links & self._links) or call_threads.any_working(list(self._given_up)):
            if time.monotonic() > deadline:
                return False
            for link in links & self._busy:
                if cancel := link.cancel:
                    link.cancel = None  # once, so that its cleanup can run
                    cancel()
            await scheduler.sleep(_POLL)
        return True


def _has_hung_up(link: _Link) -> bool:
    poll = select.poll()
    with suppress(ValueError):  # its thread has just closed it
        poll.register(link.socket, select.POLLIN)
    return any(events & select.POLLHUP for _, events in poll.poll(0)) or link.is_closing
