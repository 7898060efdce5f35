"""What `breakpoint()` does. Python's own pdb would find stdin empty, and fail the call with BdbQuit."""

from __future__ import annotations

import os
import sys

from fdk import wire
from fdk.server.on_import import when_imported

TYPE_CHECKING = False
if TYPE_CHECKING:
    from collections.abc import Callable
    from types import FrameType

_HOW_TO_DEBUG = "To stop there, run the function as a process under `slimfn serve --debug`."


class Breakpoints:
    def __init__(self) -> None:
        """The variables are taken away, since they are no part of the function's config."""
        self.after_call: Callable[[], None] | None = None
        self._agent_socket = os.environ.pop(wire.DEBUG_SOCKET_VARIABLE, "")
        self._debugpy = os.environ.pop(wire.DEBUGPY_VARIABLE, "")
        self._passed: set[str] = set()

    def install(self) -> None:
        # With a terminal of its own, or another's choice of debugger, the process needs nothing from us.
        is_ours = sys.breakpointhook is sys.__breakpointhook__ and not os.isatty(0)
        if self._agent_socket:
            from fdk.debugging import editor

            when_imported("pdb", lambda: setattr(sys.modules["pdb"], "set_trace", self._on_breakpoint))
            when_imported("pydevd", lambda: editor.report_stops(self._agent_socket))
            if self._debugpy:
                port, _, folder = self._debugpy.partition(":")
                editor.listen(int(port), folder)
        if is_ours and not os.environ.get("PYTHONBREAKPOINT"):
            sys.breakpointhook = self._on_breakpoint

    def _on_breakpoint(self, *arguments: object, **options: object) -> None:
        frame = sys._getframe(1)
        if not self._agent_socket:
            self._pass(frame, _HOW_TO_DEBUG)
        elif "pydevd" in sys.modules:  # pdb would take the trace function from it
            from fdk.debugging import editor

            if editor.is_attached():
                editor.stop_at(frame)
            else:
                self._pass(frame, "To stop there, attach your editor to debugpy.")
        else:
            from fdk.debugging import prompt

            self.after_call = prompt.end_call
            prompt.debugger_for_this_thread(self._agent_socket).set_trace(frame)

    def _pass(self, frame: FrameType, advice: str) -> None:
        place = f"{os.path.basename(frame.f_code.co_filename)}, line {frame.f_lineno}"
        if place not in self._passed:
            self._passed.add(place)
            print(f"{wire.WARNING_PREFIX}breakpoint() in {place} was skipped. {advice}", file=sys.stderr)
