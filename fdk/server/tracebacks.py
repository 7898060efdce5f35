"""An exception as the function's author wants to read it: without our frames, and of a bounded size."""

from __future__ import annotations

import os

from fdk import wire

TYPE_CHECKING = False
if TYPE_CHECKING:
    from types import TracebackType

PACKAGE = os.path.dirname(os.path.dirname(__file__)) + os.sep

_CUT = b"\n[cut]\n"


def users_frames(error: BaseException) -> TracebackType | None:
    frames = error.__traceback__
    while frames and frames.tb_frame.f_code.co_filename.startswith(PACKAGE):
        frames = frames.tb_next
    return frames


def encode(error: BaseException) -> bytes:
    try:
        from traceback import format_exception

        parts = format_exception(type(error), error, users_frames(error))
    except Exception:  # an odd exception must not cost the call its reply
        return b""
    # Each part by itself first, or a long message would push out the frames.
    encoded = (_shortened(part.encode(errors="backslashreplace"), wire.MAX_TRACEBACK // 4) for part in parts)
    return _shortened(b"".join(encoded), wire.MAX_TRACEBACK)


def _shortened(text: bytes, size: int) -> bytes:
    half = (size - len(_CUT)) // 2
    return text if len(text) <= size else text[:half] + _CUT + text[-half:]
