"""The codec on h11, which takes any request, and is the reference for the other."""

from __future__ import annotations

import h11

from fdk import wire
from fdk.server.codec import MAX_HEAD, REASONS, SPEEDUPS, Codec, Head, ProtocolError, new_codec


class H11Codec(Codec):
    def __init__(self) -> None:
        self._h11 = h11.Connection(h11.SERVER, max_incomplete_event_size=MAX_HEAD)

    def feed(self, data: bytes) -> None:
        self._h11.receive_data(data)

    def next_head(self) -> Head | None:
        event = self._next_event()
        if isinstance(event, h11.Request):
            return event.method, event.target, event.headers.raw_items()
        if isinstance(event, h11.ConnectionClosed):
            raise EOFError
        return None

    def next_piece(self) -> bytes | None:
        while self._h11.their_state in (h11.SEND_BODY, h11.ERROR):
            event = self._next_event()
            if event is h11.NEED_DATA:
                return None
            if isinstance(event, h11.Data) and event.data:
                return bytes(event.data)
        return b""

    def encode_continue(self) -> bytes:
        if not self._h11.they_are_waiting_for_100_continue:
            return b""
        return self._h11.send(h11.InformationalResponse(status_code=100, headers=[], reason=b"Continue"))

    def encode_head(self, status: int, headers: wire.Headers, length: int | None) -> bytes:
        if length is not None:
            headers = [*headers, (b"Content-Length", b"%d" % length)]
        return self._h11.send(h11.Response(status_code=status, headers=headers, reason=REASONS[status]))

    def encode_piece(self, piece: bytes) -> bytes:
        return self._h11.send(h11.Data(piece)) if piece else b""

    def encode_end(self) -> bytes:
        return self._h11.send(h11.EndOfMessage())

    def for_next_request(self) -> Codec | None:
        if self._h11.our_state is not h11.DONE or self._h11.their_state is not h11.DONE:
            return None
        if SPEEDUPS and self._h11.trailing_data == (b"", False):
            return new_codec()
        self._h11.start_next_cycle()
        return self

    def _next_event(self) -> object:
        try:
            return self._h11.next_event()
        except h11.RemoteProtocolError as error:
            raise ProtocolError(str(error)) from error
