"""Reading a scrape in Prometheus's text format, piece by piece, keeping only the requested names.

prometheus-client's parser needs the whole text, parses every line of it, and renames counters.
Here an unwanted line costs one look at its name.
"""

import re
from collections.abc import Collection
from typing import Literal, NamedTuple

from agent.errors import UserError
from agent.observability.promql.series import NO_LABELS, Labels

MAX_BYTES = 8 * 1024 * 1024
MAX_LINE = 64 * 1024
MAX_SAMPLES = 10_000

_NAME = re.compile(rb"[ \t]*([a-zA-Z_:][a-zA-Z0-9_:]*)(?![^ \t{\r])")
_LABEL = re.compile(r'[ \t]*([a-zA-Z_]\w*)[ \t]*=[ \t]*"([^"\\]*(?:\\.[^"\\]*)*)"[ \t]*(?:,|(?=\}))', re.A)
_ESCAPE = re.compile(r'\\([\\"n])')


class Sample(NamedTuple):
    name: str
    labels: Labels
    value: float


class ScrapeError(UserError):
    """`reason` is SlimFaas's word for it, in `slimfaas_metrics_scrape_failures_total`."""

    def __init__(
        self,
        reason: Literal["parse", "response_too_large", "http_status", "timeout", "exception"],
        message: str,
    ) -> None:
        super().__init__(message)
        self.reason = reason


class ScrapeParser:
    """Give it the body with `feed`, then call `finish`. Both raise `ScrapeError`."""

    def __init__(self, names: Collection[str]) -> None:
        self._names = {name.encode(): name for name in names}
        self._samples: list[Sample] = []
        self._unfinished = bytearray()
        self._size = 0

    def feed(self, chunk: bytes) -> None:
        self._size += len(chunk)
        if self._size > MAX_BYTES:
            raise _too_large(f"are larger than {MAX_BYTES >> 20} MiB")
        *lines, rest = chunk.split(b"\n")
        if lines:
            lines[0] = bytes(self._unfinished) + lines[0]
            self._unfinished.clear()
        self._unfinished += rest
        if max(map(len, (self._unfinished, *lines))) > MAX_LINE:
            raise _too_large(f"have a line longer than {MAX_LINE >> 10} KiB")
        for line in filter(None, lines):
            self._read(line)

    def finish(self) -> list[Sample]:
        self._read(bytes(self._unfinished))
        self._unfinished.clear()
        return self._samples

    def _read(self, line: bytes) -> None:
        match = _NAME.match(line)
        if not match or not (name := self._names.get(match[1])):
            return
        if len(self._samples) == MAX_SAMPLES:
            raise _too_large(f"have more than {MAX_SAMPLES:,} series that queries ask for")
        try:
            self._samples.append(Sample(name, *_labels_and_value(line[match.end() :].decode().lstrip())))
        except ValueError as error:
            shown = line[:100].decode(errors="replace")
            message = f'the metrics have the line {shown!r}; expected name{{label="text"}} number'
            raise ScrapeError("parse", message) from error


def _too_large(problem: str) -> ScrapeError:
    return ScrapeError("response_too_large", f"the metrics {problem}; expose fewer series or shorter labels")


def _labels_and_value(text: str) -> tuple[Labels, float]:
    labels = NO_LABELS
    if text.startswith("{"):
        found, position = {}, 1
        while match := _LABEL.match(text, position):
            label, value = match.groups()
            if label in found:
                raise ValueError("a label is repeated")
            found[label] = _ESCAPE.sub(_unescape, value) if "\\" in value else value
            position = match.end()
        unread, brace, text = text[position:].partition("}")
        if unread.strip() or not brace:
            raise ValueError("the labels are malformed")
        labels = frozenset([pair for pair in found.items() if pair[1]])
    number, *_ = text.split(maxsplit=1)  # a timestamp or an exemplar may follow
    return labels, float(number)


def _unescape(match: re.Match[str]) -> str:
    return "\n" if match[1] == "n" else match[1]
