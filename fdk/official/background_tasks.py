"""Tasks that a sync official-style handler leaves on asyncio's loop.

The official package calls such a handler inside its running loop. We call it outside, so that it may
use `asyncio.run`, and libraries that refuse to block a loop. The loop runs between calls instead.
None of this starts until the function imports asyncio.
"""

from __future__ import annotations

import os
import warnings
from _thread import get_ident
from contextlib import suppress

from fdk.server.on_import import when_imported

TYPE_CHECKING = False
if TYPE_CHECKING:
    from asyncio import AbstractEventLoop
    from socket import socket


class BackgroundTasks:
    """Create it on the thread that runs the handler."""

    def __init__(self) -> None:
        self._thread = get_ident()
        self._has_asyncio = False
        self._loop: AbstractEventLoop | None = None
        self._inherited: list[AbstractEventLoop | None] = []
        when_imported("asyncio", self._set_up)

    def run_until_readable(self, sock: socket) -> None:
        if not self._has_asyncio or (loop := self._current_loop()).is_running():  # on the function's thread
            return
        readable = False

        def stop() -> None:
            nonlocal readable
            readable = True
            loop.stop()

        loop.add_reader(sock.fileno(), stop)
        try:
            while not readable:
                with suppress(SystemExit):  # sys.exit() in a task fails that task alone
                    loop.run_forever()
        finally:
            loop.remove_reader(sock.fileno())

    def _set_up(self) -> None:
        # asyncio's own code looks these two up in `events`. The public names stay as they are, so a
        # library that asks `asyncio.get_running_loop()` still learns that it may block.
        from asyncio import events

        get_running_loop, set_event_loop = events.get_running_loop, events.set_event_loop

        def get_loop_for_task() -> AbstractEventLoop:
            if events._get_running_loop() is None and get_ident() == self._thread:
                return self._current_loop()
            return get_running_loop()

        def set_or_restore_loop(loop: AbstractEventLoop | None) -> None:
            # `asyncio.run` ends by setting None, after which `ensure_future` would find no loop.
            set_event_loop(self._open_loop() if loop is None and get_ident() == self._thread else loop)

        events.get_running_loop, events.set_event_loop = get_loop_for_task, set_or_restore_loop
        os.register_at_fork(after_in_child=self._leave_loop_to_parent)
        self._has_asyncio = True
        if get_ident() == self._thread:
            with warnings.catch_warnings(action="ignore", category=DeprecationWarning):
                self._current_loop()

    def _current_loop(self) -> AbstractEventLoop:
        """The thread's loop, which the function may have chosen itself. If it has none, it gets ours."""
        import asyncio

        with suppress(RuntimeError):
            if not (loop := asyncio.get_event_loop()).is_closed():
                self._loop = loop
                return loop
        asyncio.set_event_loop(loop := self._open_loop())
        return loop

    def _open_loop(self) -> AbstractEventLoop:
        import asyncio

        if self._loop is None or self._loop.is_closed():
            self._loop = asyncio.new_event_loop()
        return self._loop

    def _leave_loop_to_parent(self) -> None:
        """A forked child would share the loop's descriptors, and repeat its tasks."""
        import asyncio

        self._inherited.append(self._loop)  # collecting it would close it, and disturb the parent
        self._loop = None
        asyncio.set_event_loop(self._open_loop())
