"""Choosing between the HTTP codec on h11 and the quicker one on httptools."""

from __future__ import annotations

import os

from fdk import wire
from fdk.http1.codec import Codec

_SPEEDUPS = wire.wants_speedups(os.environ.get(wire.SPEEDUPS_VARIABLE))


def new_codec(*, serving: bool, max_head: int) -> Codec:
    """Each is imported only if it is used, since that is much of a function's cold start."""
    if _SPEEDUPS:
        from fdk.http1.httptools_codec import HttptoolsCodec

        return HttptoolsCodec(serving=serving, max_head=max_head)
    from fdk.http1.h11_codec import H11Codec

    return H11Codec(serving=serving, max_head=max_head)
