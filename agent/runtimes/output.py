"""What an instance prints, cut into lines and logged with the call that each belongs to."""

import math
import re

import trio

from agent.dispatch.call import Call
from agent.observability.log import about, log
from fdk.wire import LINE_TAG, WARNING_PREFIX

_TAG = re.compile(LINE_TAG + rb"([\w-]{1,64})" + LINE_TAG)
_LATE_OUTPUT = 0.25  # output can reach us this long after the reply that followed it
_LINES_AT_A_TIME = 100
_PAUSE = 0.005
_MOST_WARNINGS = 100


class Output:
    def __init__(
        self, function: str, max_line: int, revision: int = 0, warned: set[str] | None = None
    ) -> None:
        """`warned` holds the FDK's warnings that this or another replica has given."""
        self._warned = set() if warned is None else warned
        self._function = function
        self._revision = revision
        self._max_line = max_line
        self._partial = b""
        self._skipping = False  # the rest of a line that was cut
        self._call_id: str | None = None
        self._call_until = -math.inf
        self._running = 0
        self._lines = 0

    def begin_call(self, call: Call) -> None:
        # Once calls overlap, only a tag can tell whose a line is.
        self._call_id, self._call_until = None if self._running else call.id, math.inf
        self._running += 1
        self._revision = call.revision  # a replica outlasts a revision that does not change how it runs

    def end_call(self, call: Call) -> None:
        self._running -= 1
        self._call_until = trio.current_time() + _LATE_OUTPUT

    async def feed(self, data: bytes) -> None:
        *lines, self._partial = (self._partial + data).split(b"\n")
        for line in lines:
            if not self._skipping:
                self._log(line)
            self._skipping = False
            self._lines += 1
            if self._lines % _LINES_AT_A_TIME == 0:
                await trio.sleep(_PAUSE)  # a flood fills its own pipe, and slows no other function
        if len(self._partial) > self._max_line + 100:  # with room for a tag
            self.flush()
            self._skipping = True

    def flush(self) -> None:
        if self._partial and not self._skipping:
            self._log(self._partial)
        self._partial = b""

    def _log(self, line: bytes) -> None:
        call_id = self._call_id if trio.current_time() < self._call_until else None
        if tag := _TAG.match(line):
            call_id = tag[1].decode()
        line = _TAG.sub(b"", line).removesuffix(b"\r")
        text = line[: self._max_line].decode(errors="backslashreplace")
        if len(line) > self._max_line:
            text += " [cut: --max-log-line]"
        extra = about(self._function, call_id, self._revision)
        if not text.startswith(WARNING_PREFIX) or len(self._warned) >= _MOST_WARNINGS:
            log.info("%s", text, extra=extra)
        elif text not in self._warned:
            self._warned.add(text)
            log.warning("%s", text.removeprefix(WARNING_PREFIX), extra=extra)
