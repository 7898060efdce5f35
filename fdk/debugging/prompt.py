"""pdb, with its prompt in the agent's terminal."""

import inspect
import pdb
import threading
from types import FrameType
from typing import Any

from fdk import wire
from fdk.api import current
from fdk.debugging.link import Link
from fdk.server.tracebacks import PACKAGE

_RESUMABLE = inspect.CO_GENERATOR | inspect.CO_COROUTINE | inspect.CO_ASYNC_GENERATOR

_debuggers: dict[int, "_Debugger"] = {}  # by thread


def debugger_for_this_thread(agent_socket: str) -> pdb.Pdb:
    """The same one throughout a call, or a second breakpoint() would wait for the first one's terminal."""
    if (thread := threading.get_ident()) not in _debuggers:
        _debuggers[thread] = _Debugger(Link(agent_socket))
    _debuggers[thread].call = current.call.get()
    return _debuggers[thread]


def end_call() -> None:
    """Stop stepping, and give the terminal up. A thread at its prompt keeps it, as does another call."""
    for thread, debugger in list(_debuggers.items()):
        if not debugger.is_stopped and debugger.call in (None, current.call.get()):
            _debuggers.pop(thread, None)
            debugger.clear_all_breaks()
            debugger.set_continue()


class _Debugger(pdb.Pdb):
    def __init__(self, link: Link) -> None:
        stream: Any = link
        super().__init__(stdin=stream, stdout=stream, skip=["fdk", "fdk.*"], nosigint=True)
        self.is_stopped = False
        self.call: current.Call | None = None  # if several run side by side
        self._link = link
        self._stepping = False

    def interaction(self, frame: FrameType | None, traceback: Any) -> None:
        if frame and frame.f_code.co_filename.startswith(PACKAGE):  # a step out of a coroutine ignores `skip`
            self.forget()
            self.set_continue()
            return
        self.is_stopped = self._stepping = True
        self._link.send(wire.DEBUG_STOPPED)
        try:
            super().interaction(frame, traceback)
        finally:
            self.is_stopped = False
            if self._stepping and not self.quitting:  # the terminal stays ours until the next stop
                self._link.send(wire.DEBUG_RUNNING)
            else:
                self._link.close()

    def set_continue(self) -> None:
        self._stepping = False
        super().set_continue()
        if not self.is_stopped:
            self._link.close()

    def user_return(self, frame: FrameType, return_value: Any) -> None:
        super().user_return(frame, return_value)
        returns_to_us = frame.f_back and frame.f_back.f_code.co_filename.startswith(PACKAGE)
        if returns_to_us and not (frame.f_code.co_flags & _RESUMABLE or self.quitting):
            self.set_continue()  # a further step would stop in whatever encodes the reply

    def do_EOF(self, arg: str) -> bool:
        """Let the call go on."""
        self.set_continue()
        return True
