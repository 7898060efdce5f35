"""The HTTP/1.1 codec for a request that asks to switch protocols. No I/O."""

import h11

from fdk.http1.codec import Head
from fdk.http1.h11_codec import H11Codec

SWITCHING_PROTOCOLS = 101


class UpgradeCodec(H11Codec):
    """It gives a 101 as the final response, where the others pass over every 1xx. The rest is `unparsed`."""

    def __init__(self, max_head: int) -> None:
        super().__init__(serving=False, max_head=max_head)

    def next_head(self) -> Head | None:
        while isinstance(event := self._next_event(), h11.InformationalResponse):
            if event.status_code == SWITCHING_PROTOCOLS:
                return Head(b"", b"", SWITCHING_PROTOCOLS, event.headers.raw_items(), None)
        if event is h11.NEED_DATA:
            return None
        if isinstance(event, h11.Response):
            return Head(b"", b"", event.status_code, *self._headers_and_length(event, 0))
        raise EOFError
