"""The latest lines about each function, kept in memory for `slimfn logs`."""

import logging
import threading
from collections import deque
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from itertools import takewhile

import trio
from msgspec import Struct

from agent.ids import SHORT_UUID

_LINE_OVERHEAD = 250  # roughly what Python needs for a line, beyond its text


class Line(Struct, frozen=True):
    number: int
    time: float
    level: str
    function: str
    call_id: str | None
    message: str
    revision: int | None = None


class LogBuffer(logging.Handler):
    """When it is full, the function that takes the most room loses its oldest lines."""

    def __init__(self, max_size: int) -> None:
        super().__init__(logging.INFO)
        self.ended = False
        self._max_size = max_size
        self._lines: dict[str, deque[Line]] = {}
        self._sizes: dict[str, int] = {}
        self._size = self._last_number = 0
        self._guard = threading.Lock()  # builds log from threads
        self._token = trio.lowlevel.current_trio_token()
        self._new_lines: trio.Event | None = None

    @contextmanager
    def recording(self, logger: logging.Logger) -> Iterator["LogBuffer"]:
        logger.addHandler(self)
        try:
            yield self
        finally:
            logger.removeHandler(self)

    def emit(self, record: logging.LogRecord) -> None:
        if not (function := getattr(record, "function", None)):
            return
        with self._guard:
            self._last_number += 1
            call_id, level = getattr(record, "call_id", None), record.levelname.lower()
            message, revision = record.getMessage(), getattr(record, "revision", None)
            line = Line(self._last_number, record.created, level, function, call_id, message, revision)
            self._lines.setdefault(function, deque()).append(line)
            self._count(line, +1)
            while self._size > self._max_size:
                self._free_space()
        self._wake_readers()

    def read(self, after: int, function: str | None, call_id: str | None) -> tuple[list[Line], int]:
        """The matching lines that follow line number `after`, and the number to ask with next."""
        with self._guard:
            buffers = [self._lines.get(function, deque())] if function else self._lines.values()
            lines = [
                line
                for buffer in buffers
                for line in takewhile(lambda line: line.number > after, reversed(buffer))
                if call_id in (None, line.call_id, (line.call_id or "")[:SHORT_UUID])
            ]
            return sorted(lines, key=lambda line: line.number), self._last_number

    async def wait_for_lines(self, after: int) -> None:
        new_lines = self._new_lines = self._new_lines or trio.Event()
        if self._last_number <= after and not self.ended:
            await new_lines.wait()

    def end(self) -> None:
        """Let those who follow it go, so that they do not hold up the agent's stop."""
        self.ended = True
        self._wake_readers()

    def _wake_readers(self) -> None:
        if (new_lines := self._new_lines) is not None:
            self._new_lines = None
            with suppress(trio.RunFinishedError):
                self._token.run_sync_soon(new_lines.set)

    def _count(self, line: Line, sign: int) -> None:
        size = sign * (len(line.message) + _LINE_OVERHEAD)
        self._size += size
        self._sizes[line.function] = self._sizes.get(line.function, 0) + size

    def _free_space(self) -> None:
        function = max(self._sizes, key=self._sizes.__getitem__)
        buffer = self._lines[function]
        for _ in range(len(buffer) // 10 + 1):  # several, so that the search above is rare
            self._count(buffer.popleft(), -1)
        if not buffer:
            del self._lines[function], self._sizes[function]
