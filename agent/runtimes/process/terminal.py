"""The agent's stdin and stdout, lent to one debugger at a time."""

import os
import sys
from contextlib import suppress

import trio

from agent.observability.log import show_prompt
from fdk.wire import MAX_DEBUG_LINE

_STDIN = 0


class Terminal:
    def __init__(self) -> None:
        self.turn = trio.Semaphore(1)  # a process has it, so not always the task that took it
        self._unread = b""

    async def ask(self, prompt: str) -> bytes | None:
        """A line without its end, or None if there is no input. Only for whoever has the `turn`."""
        line = None
        show_prompt(prompt)
        try:
            line = await self._read_line()
        finally:
            is_echoed = line is not None and os.isatty(_STDIN) and sys.stdout.isatty()
            show_prompt("", answer=None if is_echoed else (line or b"").decode(errors="replace"))
        return line

    async def _read_line(self) -> bytes | None:
        while b"\n" not in self._unread and len(self._unread) < MAX_DEBUG_LINE:
            if not (data := await _read()):
                if not self._unread:
                    return None
                break
            self._unread += data
        line, _, self._unread = self._unread.partition(b"\n")
        return line


async def _read() -> bytes:
    """Not in a thread, which would take the next prompt's line if this one were cancelled.

    Nor is stdin made non-blocking: a terminal shares that setting with stdout, and with the shell.
    """
    if sys.stdin is None or _is_in_background():  # the system stops a background job that reads
        return b""
    with suppress(OSError):  # a file or /dev/null cannot be waited for, and need not be
        await trio.lowlevel.wait_readable(_STDIN)
    try:
        return os.read(_STDIN, 4096)
    except OSError:
        return b""


def _is_in_background() -> bool:
    try:
        return os.tcgetpgrp(_STDIN) != os.getpgrp()
    except OSError:
        return False
