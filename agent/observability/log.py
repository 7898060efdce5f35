"""The agent's output: one line a record, written by a thread so that a full pipe stalls no call."""

import json
import logging
import os
import queue
import re
import threading
import time
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from datetime import UTC, datetime
from typing import TextIO

log = logging.getLogger("slimfn")

_BACKLOG_CHARACTERS = 8 * 1024 * 1024
_UNPRINTABLE = re.compile("[\x00-\x08\x0a-\x1f\x7f-\x9f\u2028-\u202e\u2066-\u2069\ud800-\udfff]")
_DIM, _RED, _YELLOW, _CYAN = 2, 31, 33, 36


def about(function: str, call_id: str | None = None, revision: int = 0) -> dict[str, object]:
    """The `extra` of a record that concerns one function, and perhaps one call."""
    return {"function": function, "call_id": call_id, "revision": revision or None}


def announce(line: str) -> None:
    """Print a line for the person at the terminal: bare, and whatever the log level."""
    log.info("%s", line, extra={"plain": True})


def show_prompt(prompt: str, answer: str | None = None) -> None:
    """Keep `prompt` below all other lines, until an empty one ends it. `answer` finishes its line."""
    log.info("%s", prompt, extra={"plain": True, "prompt": True, "answer": answer})


def printable(text: str) -> str:
    """Escape what could start a forged line or steer a terminal."""
    return _UNPRINTABLE.sub(lambda found: found[0].encode("unicode_escape").decode(), text)


class LineFormatter(logging.Formatter):
    """For people. Only our own prefix is coloured, so what a function prints cannot pass for it."""

    def __init__(self, *, colour: bool = False) -> None:
        super().__init__()
        self._colour = colour

    def format(self, record: logging.LogRecord) -> str:
        message = printable(record.getMessage())
        if getattr(record, "plain", False):
            return message
        parts = [self._paint(time.strftime("%H:%M:%S", time.localtime(record.created)), _DIM)]
        if record.levelno >= logging.WARNING:
            colour = _RED if record.levelno >= logging.ERROR else _YELLOW
            parts.append(self._paint(record.levelname.lower() + ":", colour))
        if revision := getattr(record, "revision", None):
            parts.append(self._paint(f"rev {revision}", _DIM))
        if function := getattr(record, "function", None):
            call_id = getattr(record, "call_id", None)
            parts.append(
                self._paint(printable(f"[{function} {call_id}]" if call_id else f"[{function}]"), _CYAN)
            )
        lines = [" ".join([*parts, message])]
        if record.exc_info:
            lines += ["    " + printable(line) for line in self.formatException(record.exc_info).split("\n")]
        return "\n".join(lines)

    def _paint(self, text: str, code: int) -> str:
        return f"\x1b[{code}m{text}\x1b[0m" if self._colour else text


class JsonFormatter(logging.Formatter):
    """For collectors. Each line is ASCII, so no reader can find a line break within it."""

    def format(self, record: logging.LogRecord) -> str:
        moment = datetime.fromtimestamp(record.created, UTC).isoformat(timespec="milliseconds")
        fields = {
            "time": moment.replace("+00:00", "Z"),
            "level": record.levelname.lower(),
            "function": getattr(record, "function", None),
            "revision": getattr(record, "revision", None),
            "call_id": getattr(record, "call_id", None),
            "message": record.getMessage(),
            **getattr(record, "access", {}),
            "exception": self.formatException(record.exc_info) if record.exc_info else None,
        }
        # Strict parsers refuse the lone surrogates that stand for a file name's undecodable bytes.
        return json.dumps(
            {
                name: value.encode(errors="backslashreplace").decode() if isinstance(value, str) else value
                for name, value in fields.items()
                if value is not None
            }
        )


class BackgroundWriter(logging.Handler):
    """Drops lines, and says how many, when the reader falls too far behind."""

    def __init__(self, stream: TextIO) -> None:
        super().__init__()
        self._stream = stream
        self._lines: queue.SimpleQueue[str | None] = queue.SimpleQueue()
        self._queued = self._written = 0  # characters; each has a single writing thread
        self._dropped = 0
        self._prompt = ""
        self._thread = threading.Thread(target=self._write_lines, name="log", daemon=True)
        self._thread.start()

    def emit(self, record: logging.LogRecord) -> None:
        if self._queued - self._written > _BACKLOG_CHARACTERS:
            self._dropped += 1
            return None
        if hasattr(record, "prompt"):
            return self._put(self._change_prompt(record))
        line = self.format(record) + "\n"
        if self._dropped:
            message = f"({self._dropped} lines were dropped: the output was not read in time)"
            notice = logging.LogRecord(log.name, logging.WARNING, "", 0, message, None, None)
            line = f"{self.format(notice)}\n{line}"
            self._dropped = 0
        return self._put(f"\n{line}{self._prompt}" if self._prompt else line)

    def _change_prompt(self, record: logging.LogRecord) -> str:
        if isinstance(self.formatter, JsonFormatter):
            return self.format(record) + "\n" if record.getMessage() else ""
        self._prompt, answer = self.format(record), getattr(record, "answer", None)
        return self._prompt if answer is None else printable(answer) + "\n"

    def _put(self, text: str) -> None:
        self._queued += len(text)
        self._lines.put(text)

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


def _is_for_every_level(record: logging.LogRecord) -> bool:
    return hasattr(record, "plain") or hasattr(record, "access")


@contextmanager
def logging_to(descriptor: int, level: str, log_format: str = "text") -> Iterator[None]:
    # A stream of our own: a thread that is stuck in sys.stdout would abort the interpreter's exit.
    stream = open(descriptor, "w", encoding="utf-8", closefd=False)  # noqa: SIM115
    handler = BackgroundWriter(stream)
    colour = stream.isatty() and not os.environ.get("NO_COLOR") and os.environ.get("TERM") != "dumb"
    handler.setFormatter(JsonFormatter() if log_format == "json" else LineFormatter(colour=colour))
    threshold = logging.getLevelNamesMapping()[level.upper()]
    handler.addFilter(lambda record: record.levelno >= threshold or _is_for_every_level(record))
    log.setLevel(min(threshold, logging.INFO))
    # On the root, or libraries would write their warnings to stderr: raw, and from the event loop.
    logging.root.addHandler(handler)
    logging.captureWarnings(True)
    try:
        yield
    finally:
        logging.captureWarnings(False)
        logging.root.removeHandler(handler)
        handler.close()
