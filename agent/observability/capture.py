"""Copying what one task logs about functions, with its child tasks and threads, to whoever waits for it."""

import logging
from collections import deque
from collections.abc import Iterator
from contextlib import contextmanager
from contextvars import ContextVar

from msgspec import Struct

from agent.observability.log import log

_MOST_LINES = 1000
_LINE_LENGTH = 2000

_current: ContextVar["_Capture | None"] = ContextVar("capture", default=None)


class CapturedLine(Struct, frozen=True):
    function: str
    text: str


class _Capture(logging.Handler):
    def __init__(self, lines: deque[CapturedLine]) -> None:
        super().__init__(logging.INFO)
        self._lines = lines

    def emit(self, record: logging.LogRecord) -> None:
        if _current.get() is self and (function := getattr(record, "function", None)):
            text = record.getMessage()[:_LINE_LENGTH].encode(errors="backslashreplace").decode()
            self._lines.append(CapturedLine(function, text))


def line_buffer() -> deque[CapturedLine]:
    """When it is full it loses its oldest lines, since an error comes last."""
    return deque(maxlen=_MOST_LINES)


@contextmanager
def capturing(lines: deque[CapturedLine]) -> Iterator[None]:
    capture = _Capture(lines)
    before = _current.set(capture)
    log.addHandler(capture)
    try:
        yield
    finally:
        log.removeHandler(capture)
        _current.reset(before)
