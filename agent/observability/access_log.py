"""One line for each call. Whoever writes one asks `enabled` first, so that it costs nothing when off."""

import re
from collections.abc import Iterator, Mapping
from contextlib import contextmanager

from agent.observability.log import log

_ORIGIN = re.compile(rb"\Ahttps?://[^/?]*")
_LONGEST = 1000

enabled = False


@contextmanager
def writing(wanted: bool) -> Iterator[None]:
    global enabled
    enabled = wanted
    try:
        yield
    finally:
        enabled = False


def write(
    method: bytes,
    url: bytes,
    status: int,
    seconds: float,
    about: Mapping[str, object] | None = None,
    try_number: int = 0,
) -> None:
    """The query is left out, since it may hold a secret."""
    verb, path = _text(method), _text(_ORIGIN.sub(b"", url).partition(b"?")[0] or b"/")
    duration = round(seconds * 1000, 1)
    fields = {
        "method": verb,
        "path": path,
        "status": status,
        "duration_ms": duration,
        "try": try_number or None,
    }
    ending = f" (try {try_number})" if try_number else ""
    extra = {**(about or {}), "access": fields}
    log.info("%s %s %d %.1f ms%s", verb, path, status, duration, ending, extra=extra)


def _text(data: bytes) -> str:
    return data[:_LONGEST].decode(errors="backslashreplace")
