"""Under --debug, the agent's end of one process's debuggers. `fdk/wire.py` has what they say."""

import math
from collections.abc import AsyncIterator
from contextlib import AsyncExitStack, asynccontextmanager, suppress
from functools import partial
from pathlib import Path

import trio

from agent.dispatch.call import Call
from agent.observability.log import about, announce, log
from agent.replicas.instance import CallObserver
from agent.runtimes.process.terminal import Terminal
from agent.tasks import in_background
from fdk import wire

_SOCKET_NAME = "dbg"  # no longer than the function's own, whose path is known to fit
_MOST_LINKS = 256  # one for each stopped thread


class Debuggers:
    """It observes the replica's calls, to suspend their timeouts during a stop, which may hold up all."""

    def __init__(self, function: str, terminal: Terminal, observer: CallObserver) -> None:
        self._function = function
        self._terminal = terminal
        self._observer = observer
        self._calls: list[Call] = []
        self._clocks: dict[trio.CancelScope, float] = {}  # with the time that each had left at the stop
        self._stopped: set[trio.SocketStream] = set()
        self._links = 0
        # The process keeps the terminal between steps. Its threads take turns at each stop, or a step
        # that waits for another thread would keep that thread from its prompt for ever.
        self._terminal_users: set[trio.SocketStream] = set()
        self._prompt = trio.Lock()

    @asynccontextmanager
    async def listening_in(self, folder: Path) -> AsyncIterator[str]:
        with trio.socket.socket(trio.socket.AF_UNIX) as sock:
            await sock.bind(path := str(folder / _SOCKET_NAME))
            await trio.Path(path).chmod(0o600)
            sock.listen()
            async with in_background(partial(trio.serve_listeners, self._serve, [trio.SocketListener(sock)])):
                yield path

    def begin_call(self, call: Call) -> None:
        self._observer.begin_call(call)
        self._calls.append(call)
        if call.clock:
            self.take_clock(call.clock)

    def end_call(self, call: Call) -> None:
        self._observer.end_call(call)
        self._calls = [each for each in self._calls if each is not call]
        if call.clock:
            self._clocks.pop(call.clock, None)

    def take_clock(self, clock: trio.CancelScope) -> None:
        self._clocks[clock] = math.inf
        if self._stopped:
            self._suspend(clock)

    @property
    def _call_id(self) -> str | None:
        """A debugger does not say which call it has stopped."""
        return self._calls[0].id if len(self._calls) == 1 else None

    def _suspend(self, clock: trio.CancelScope) -> None:
        self._clocks[clock], clock.deadline = clock.deadline - trio.current_time(), math.inf

    def _on_stopped(self, link: trio.SocketStream) -> None:
        if not self._stopped:
            for clock in self._clocks:
                self._suspend(clock)
        self._stopped.add(link)

    def _on_running(self, link: trio.SocketStream) -> None:
        if self._stopped == {link}:
            for clock, time_left in self._clocks.items():
                clock.deadline = trio.current_time() + time_left
        self._stopped.discard(link)

    async def _serve(self, link: trio.SocketStream) -> None:
        self._links += 1
        try:
            with suppress(trio.BrokenResourceError):
                if self._links <= _MOST_LINKS:
                    await self._converse(link)
        finally:
            self._links -= 1
            self._on_running(link)
            if self._terminal_users == {link}:
                self._terminal.turn.release()
            self._terminal_users.discard(link)

    async def _converse(self, link: trio.SocketStream) -> None:
        async with AsyncExitStack() as this_stop:
            has_prompt = False
            lines = _Lines(link)
            while (line := await lines.next()) is not None:
                kind, text = line[:1], line[1:].decode(errors="replace")
                if kind in (wire.DEBUG_PRINT, wire.DEBUG_ASK) and not has_prompt:
                    await this_stop.enter_async_context(self._prompt)
                    await self._take_terminal(link)
                    has_prompt = True
                if kind == wire.DEBUG_STOPPED:
                    self._on_stopped(link)
                elif kind == wire.DEBUG_RUNNING:
                    self._on_running(link)
                    await this_stop.aclose()
                    has_prompt = False
                elif kind == wire.DEBUG_PRINT:
                    announce(text)
                elif kind == wire.DEBUG_ASK:
                    if (answer := await self._terminal.ask(text)) is None:
                        message = "the agent's stdin has no input for the debugger, so the call goes on"
                        log.warning(message, extra=about(self._function, self._call_id))
                        return
                    await link.send_all(answer + b"\n")

    async def _take_terminal(self, link: trio.SocketStream) -> None:
        if not self._terminal_users:
            if not self._terminal.turn.value:
                log.info(
                    "is at a breakpoint, and waits for the prompt", extra=about(self._function, self._call_id)
                )
            await self._terminal.turn.acquire()
            announce(
                f"{self._function} is stopped" + (f" in the call {self._call_id}" if self._call_id else "")
            )
        self._terminal_users.add(link)


class _Lines:
    def __init__(self, link: trio.SocketStream) -> None:
        self._link = link
        self._unread = b""

    async def next(self) -> bytes | None:
        """None at the end, or at a line that is longer than any of the FDK's."""
        while b"\n" not in self._unread:
            if len(self._unread) > wire.MAX_DEBUG_LINE + 1 or not (data := await self._link.receive_some()):
                return None
            self._unread += data
        line, _, self._unread = self._unread.partition(b"\n")
        return line
