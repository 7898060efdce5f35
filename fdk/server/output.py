"""Tie what a call prints to that call, and get it out before the reply."""

from __future__ import annotations

import io
import os
import sys
from _thread import RLock
from contextlib import suppress

from fdk import wire
from fdk.api import current
from fdk.api.multimap import decode, encode
from fdk.server import logs

TYPE_CHECKING = False
if TYPE_CHECKING:
    from _typeshed import ReadableBuffer

    from fdk.api.request import Request

_MAX_HELD = 64 * 1024
_MOST_UNFINISHED_LINES = 1024


class Output:
    """The process's stdout and stderr. With `tag_lines`, it replaces both in `sys`."""

    def __init__(self, *, tag_lines: bool) -> None:
        self._frame_name = os.environ.get("FN_LOGFRAME_NAME")
        self._frame_header = encode(os.environ.get("FN_LOGFRAME_HDR", ""))
        self._taggers = [_install(name) for name in ("stdout", "stderr") if tag_lines and getattr(sys, name)]

    def share(self) -> None:
        """From now on, calls run side by side, and a line has the tag of the call that prints it."""
        lock = RLock()  # one for both: they may share a pipe, which would mix two long lines
        for tagger in self._taggers:
            tagger.share(lock)

    def begin_call(self, request: Request) -> None:
        call_id = request.call_id
        tag = wire.LINE_TAG + encode(call_id) + wire.LINE_TAG if call_id else b""
        if call := current.call.get():
            call.request, call.id, call.tag = request, call_id or None, tag
        else:
            logs.state.sole_call_id = call_id or None
            self._retag(tag)
        if self._frame_name and (value := wire.find(request.wire_headers, self._frame_header)) is not None:
            print_frame(self._frame_name, decode(value))

    def end_call(self) -> None:
        self._retag(b"")
        logs.state.sole_call_id = None
        if call := current.call.get():
            call.request = None

    def finish(self) -> None:
        """The process is ending, so no unfinished line will be continued."""
        self.end_call()
        for tagger in self._taggers:
            with suppress(OSError):
                tagger.end_lines()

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
    _unfinished: dict[bytes, bytes]  # once it is shared: the start of a line, by its tag

    def __init__(self, descriptor: int, name: str) -> None:
        self.name = name
        self.raw = io.FileIO(descriptor, "w", closefd=False)
        self._descriptor = descriptor
        self._tag = b""
        self._is_shared = False
        self._reset()
        os.register_at_fork(after_in_child=self._reset)

    def share(self, lock: RLock) -> None:
        """Take each tag from the writer's call. A line then waits for its end, even through a flush."""
        self.retag(b"")
        self._lock, self._is_shared = lock, True

    def end_lines(self) -> None:
        with self._lock:
            for tag in list(self._unfinished):
                self._write_shared(tag, b"\n")

    def retag(self, tag: bytes) -> None:
        """End any unfinished line of the writer's, and start those that follow with `tag`."""
        with self._lock:
            try:
                if self._mid_line or (self._unfinished and _own_tag() in self._unfinished):
                    self.write(b"\n")
            finally:
                self._tag = tag

    def write(self, data: ReadableBuffer, /) -> int:
        text = bytes(memoryview(data))
        if not text:
            return 0
        with self._lock:
            if self._is_shared:
                self._write_shared(_own_tag(), text)
                return len(text)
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

    def _write_shared(self, tag: bytes, text: bytes) -> None:
        *lines, rest = (self._unfinished.pop(tag, b"") + text).split(b"\n")
        if len(rest) > _MAX_HELD:
            lines.append(rest)
        elif rest:
            self._unfinished[tag] = rest
        self._held += b"".join(tag + line + b"\n" for line in lines)
        self.flush()
        if len(self._unfinished) > _MOST_UNFINISHED_LINES:
            self._write_shared(next(iter(self._unfinished)), b"\n")

    def _reset(self) -> None:
        self._unfinished = {}
        self._lock = RLock()
        self._held = bytearray()
        self._mid_line = False


def _own_tag() -> bytes:
    return call.tag if (call := current.call.get()) else b""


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
