"""Tie what a call prints to that call, and get it out before the reply."""

from __future__ import annotations

import io
import os
import sys
from _thread import RLock
from contextlib import suppress

from fdk import wire
from fdk.api.multimap import decode, encode
from fdk.server import logs

TYPE_CHECKING = False
if TYPE_CHECKING:
    from _typeshed import ReadableBuffer

    from fdk.api.request import Request

_MAX_HELD = 64 * 1024


class Output:
    """The process's stdout and stderr. With `tag_lines`, it replaces both in `sys`."""

    def __init__(self, *, tag_lines: bool) -> None:
        self._frame_name = os.environ.get("FN_LOGFRAME_NAME")
        self._frame_header = encode(os.environ.get("FN_LOGFRAME_HDR", ""))
        self._taggers = [_install(name) for name in ("stdout", "stderr") if tag_lines and getattr(sys, name)]

    def begin_call(self, request: Request) -> None:
        call_id = request.call_id
        logs.state.call_id = call_id or None
        self._retag(wire.LINE_TAG + encode(call_id) + wire.LINE_TAG if call_id else b"")
        if self._frame_name and (value := wire.find(request.wire_headers, self._frame_header)) is not None:
            print_frame(self._frame_name, decode(value))

    def end_call(self) -> None:
        self._retag(b"")
        logs.state.call_id = None

    def _retag(self, tag: bytes) -> None:
        # The function may have closed or replaced a stream, and that must not cost it the reply.
        for stream in (sys.stdout, sys.stderr):
            with suppress(Exception):
                stream.flush()
        for tagger in self._taggers:
            with suppress(OSError):
                tagger.retag(tag)


def print_frame(name: str, value: object) -> None:
    """Mark the start of a call's output, for Fn log collectors that split it by such lines."""
    for stream in (sys.stderr, sys.stdout):
        with suppress(OSError, ValueError):
            print(f"\n{name}={value}\n", file=stream, flush=True)


class LineTagger(io.BufferedIOBase):
    """A line-buffered binary stream that starts each line with the current tag.

    Whole lines go out in one write, so that stdout and stderr can share a pipe.
    """

    mode = "wb"
    _held: bytearray
    _mid_line: bool

    def __init__(self, descriptor: int, name: str) -> None:
        self.name = name
        self.raw = io.FileIO(descriptor, "w", closefd=False)
        self._descriptor = descriptor
        self._tag = b""
        self._reset()
        os.register_at_fork(after_in_child=self._reset)

    def retag(self, tag: bytes) -> None:
        """End any unfinished line, and start those that follow with `tag`."""
        with self._lock:
            try:
                if self._mid_line:
                    self.write(b"\n")
            finally:
                self._tag = tag

    def write(self, data: ReadableBuffer, /) -> int:
        text = bytes(memoryview(data))
        if not text:
            return 0
        with self._lock:
            if not self._mid_line:
                self._held += self._tag
            self._held += text[:-1].replace(b"\n", b"\n" + self._tag) + text[-1:]
            self._mid_line = not text.endswith(b"\n")
            if b"\n" in text or len(self._held) > _MAX_HELD:
                self.flush()
        return len(text)

    def flush(self) -> None:
        with self._lock:
            if not self._held:
                return
            rest, self._held = memoryview(self._held), bytearray()
            while rest:
                rest = rest[os.write(self._descriptor, rest) :]

    def close(self) -> None:
        """Stay open: a wrapper that the function puts around this stream closes it when collected."""
        self.flush()

    def fileno(self) -> int:
        return self._descriptor

    def isatty(self) -> bool:
        return os.isatty(self._descriptor)

    def writable(self) -> bool:
        return True

    def _reset(self) -> None:
        self._lock = RLock()
        self._held = bytearray()
        self._mid_line = False


def _install(name: str) -> LineTagger:
    original = getattr(sys, name)
    if isinstance(installed := getattr(original, "buffer", None), LineTagger):  # by a template
        return installed
    original.flush()
    tagger = LineTagger(original.fileno(), f"<{name}>")
    stream = io.TextIOWrapper(tagger, original.encoding, original.errors, newline="\n", write_through=True)
    stream.mode = "w"  # type: ignore[misc]  # as open() does
    setattr(sys, name, stream)
    setattr(sys, f"__{name}__", stream)
    return tagger
