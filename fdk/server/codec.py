"""The server's side of HTTP/1.1, free of I/O. This is the only module that knows the parser."""

from __future__ import annotations

import h11

from fdk import wire

# Fn accepts a head of 1 MiB, and then adds a prefix to every name in it.
_MAX_HEAD = 4 * 1024 * 1024
_REASONS = {
    200: b"OK",
    400: b"Bad Request",
    404: b"Not Found",
    405: b"Method Not Allowed",
    500: b"Internal Server Error",
    502: b"Bad Gateway",
    504: b"Gateway Timeout",
}

Head = tuple[bytes, bytes, wire.Headers]  # method, target, headers


class ProtocolError(Exception):
    """What arrived is not HTTP, or stops in the middle of a request."""


class Codec:
    """One connection's requests and replies. The `next_` methods return None when they need feeding."""

    def __init__(self) -> None:
        self._h11 = h11.Connection(h11.SERVER, max_incomplete_event_size=_MAX_HEAD)

    def feed(self, data: bytes) -> None:
        """Take bytes from the peer, or b"" once it has closed."""
        self._h11.receive_data(data)

    def next_head(self) -> Head | None:
        event = self._next_event()
        if isinstance(event, h11.Request):
            return event.method, event.target, event.headers.raw_items()
        if isinstance(event, h11.ConnectionClosed):
            raise EOFError
        return None

    def next_piece(self) -> bytes | None:
        """The next piece of the request's body, or b"" at its end."""
        while self._h11.their_state in (h11.SEND_BODY, h11.ERROR):
            event = self._next_event()
            if event is h11.NEED_DATA:
                return None
            if isinstance(event, h11.Data) and event.data:
                return bytes(event.data)
        return b""

    def encode_continue(self) -> bytes:
        """The go-ahead for a peer that holds back its body until it gets one, and nothing for any other."""
        if not self._h11.they_are_waiting_for_100_continue:
            return b""
        return self._h11.send(h11.InformationalResponse(status_code=100, headers=[], reason=b"Continue"))

    def encode_head(self, status: int, headers: wire.Headers, length: int | None) -> bytes:
        if length is not None:
            headers = [*headers, (b"Content-Length", b"%d" % length)]
        return self._h11.send(h11.Response(status_code=status, headers=headers, reason=_REASONS[status]))

    def encode_piece(self, piece: bytes) -> bytes:
        return self._h11.send(h11.Data(piece)) if piece else b""

    def encode_end(self) -> bytes:
        return self._h11.send(h11.EndOfMessage())

    def start_next_request(self) -> bool:
        """Get ready for another request, if the connection can carry one."""
        if self._h11.our_state is not h11.DONE or self._h11.their_state is not h11.DONE:
            return False
        self._h11.start_next_cycle()
        return True

    def _next_event(self) -> object:
        try:
            return self._h11.next_event()
        except h11.RemoteProtocolError as error:
            raise ProtocolError(str(error)) from error
