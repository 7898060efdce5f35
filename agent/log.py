"""The agent's output: one line a record, written by a thread so that a full pipe stalls no call."""

import logging
import queue
import re
import threading
import time
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from typing import TextIO

log = logging.getLogger("slimfn")

_BACKLOG_CHARACTERS = 8 * 1024 * 1024
_UNPRINTABLE = re.compile("[\x00-\x08\x0a-\x1f\x7f-\x9f\u2028\u2029\ud800-\udfff]")


def about(function: str, call_id: str | None = None) -> dict[str, str | None]:
    """The `extra` of a record that concerns one function, and perhaps one call."""
    return {"function": function, "call_id": call_id}


def announce(line: str) -> None:
    """Print a line for the person at the terminal: bare, and whatever the log level."""
    log.info("%s", line, extra={"plain": True})


def printable(text: str) -> str:
    """Escape what could start a forged line or steer a terminal."""
    return _UNPRINTABLE.sub(lambda found: found[0].encode("unicode_escape").decode(), text)


class LineFormatter(logging.Formatter):
    def format(self, record: logging.LogRecord) -> str:
        if getattr(record, "plain", False):
            return printable(record.getMessage())
        parts = [time.strftime("%H:%M:%S", time.localtime(record.created))]
        if record.levelno >= logging.WARNING:
            parts.append(record.levelname.lower() + ":")
        if function := getattr(record, "function", None):
            call_id = getattr(record, "call_id", None)
            parts.append(f"[{function} {call_id}]" if call_id else f"[{function}]")
        parts.append(record.getMessage())
        lines = [" ".join(parts)]
        if record.exc_info:
            lines += ["    " + line for line in self.formatException(record.exc_info).split("\n")]
        return "\n".join(map(printable, lines))


class BackgroundWriter(logging.Handler):
    """Drops lines, and says how many, when the reader falls too far behind."""

    def __init__(self, stream: TextIO) -> None:
        super().__init__()
        self._stream = stream
        self._lines: queue.SimpleQueue[str | None] = queue.SimpleQueue()
        self._queued = self._written = 0  # characters; each has a single writing thread
        self._dropped = 0
        self._thread = threading.Thread(target=self._write_lines, name="log", daemon=True)
        self._thread.start()

    def emit(self, record: logging.LogRecord) -> None:
        if self._queued - self._written > _BACKLOG_CHARACTERS:
            self._dropped += 1
            return
        line = self.format(record) + "\n"
        if self._dropped:
            line = f"({self._dropped} lines were dropped: the output was not read in time)\n{line}"
            self._dropped = 0
        self._queued += len(line)
        self._lines.put(line)

    def close(self) -> None:
        self._lines.put(None)
        self._thread.join(timeout=2)
        super().close()

    def _write_lines(self) -> None:
        while True:
            batch = [self._lines.get()]
            batch += [self._lines.get() for _ in range(self._lines.qsize())]
            text = "".join(filter(None, batch))
            with suppress(OSError):  # nobody is left to tell that the output was closed
                self._stream.write(text)
                self._stream.flush()
            self._written += len(text)
            if None in batch:
                return


@contextmanager
def logging_to(descriptor: int, level: str) -> Iterator[None]:
    # A stream of our own: a thread that is stuck in sys.stdout would abort the interpreter's exit.
    stream = open(descriptor, "w", encoding="utf-8", closefd=False)  # noqa: SIM115
    handler = BackgroundWriter(stream)
    handler.setFormatter(LineFormatter())
    threshold = logging.getLevelNamesMapping()[level.upper()]
    handler.addFilter(lambda record: record.levelno >= threshold or getattr(record, "plain", False))
    log.setLevel(min(threshold, logging.INFO))
    log.addHandler(handler)
    try:
        yield
    finally:
        log.removeHandler(handler)
        handler.close()
