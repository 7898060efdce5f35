"""The HTTP/1.1 codec on h11, which takes any message."""

from collections.abc import Callable
from typing import Any

import h11

from fdk.http1.codec import Codec, Head, Malformed, request_framing
from fdk.wire import Headers

_END = h11.EndOfMessage()


class H11Codec:
    def __init__(
        self, *, serving: bool, max_head: int, afterwards: Callable[[], Codec] | None = None
    ) -> None:
        self._h11 = h11.Connection(h11.SERVER if serving else h11.CLIENT, max_incomplete_event_size=max_head)
        self._max_head = max_head
        self._omits_body = False
        self._afterwards = afterwards  # makes the codec that handed this one a single exchange

    @property
    def unread(self) -> bool:
        return self._h11.their_state in (h11.SEND_BODY, h11.ERROR)

    @property
    def unparsed(self) -> bytes:
        return self._h11.trailing_data[0]

    @property
    def keeps_alive(self) -> bool:
        # h11 counts a response that was ended by closing as cleanly done.
        closed = self._h11.our_role is h11.CLIENT and self._h11.trailing_data[1]
        return self._h11.their_state is h11.DONE and self._h11.our_state is h11.DONE and not closed

    @property
    def awaits_continue(self) -> bool:
        return self._h11.they_are_waiting_for_100_continue

    def feed(self, data: bytes) -> None:
        self._h11.receive_data(data)

    def next_head(self) -> Head | None:
        while type(event := self._next_event()) is h11.InformationalResponse:
            pass
        if event is h11.NEED_DATA:
            return None
        if type(event) is h11.Request:
            self._omits_body = event.method == b"HEAD"  # known here, even if the head is then refused
            return Head(event.method, event.target, 0, *self._headers_and_length(event, len(event.target)))
        if type(event) is h11.Response:
            return Head(b"", b"", event.status_code, *self._headers_and_length(event, 0))
        raise EOFError

    def next_pieces(self) -> tuple[bytes, bool]:
        pieces = []
        while type(event := self._next_event()) is h11.Data:
            pieces.append(event.data)
        return b"".join(pieces), type(event) is h11.EndOfMessage

    def encode_request(self, method: bytes, target: bytes, headers: Headers, length: int | None) -> bytes:
        headers = headers + request_framing(method, length)
        return self._h11.send(h11.Request(method=method, target=target, headers=headers))

    def encode_response(self, status: int, reason: bytes, headers: Headers, length: int | None) -> bytes:
        if length is not None:
            headers = [*headers, (b"Content-Length", b"%d" % length)]
        return self._h11.send(h11.Response(status_code=status, headers=headers, reason=reason))

    def encode_continue(self) -> bytes:
        if self._h11.their_http_version != b"1.1":
            return b""
        return self._h11.send(h11.InformationalResponse(status_code=100, headers=[], reason=b"Continue"))

    def encode_piece(self, piece: bytes) -> bytes:
        return self._h11.send(h11.Data(data=piece)) if piece and not self._omits_body else b""

    def encode_end(self) -> bytes:
        return self._h11.send(_END)

    def for_next_exchange(self) -> Codec:
        if self._afterwards and self._h11.trailing_data == (b"", False):
            return self._afterwards()
        self._h11.start_next_cycle()
        self._omits_body = False
        return self

    def _next_event(self) -> Any:
        try:
            return self._h11.next_event()
        except h11.RemoteProtocolError as error:
            if self._h11.trailing_data[1]:
                raise EOFError from error
            if error.error_status_hint == 431:
                raise self._head_too_large() from error
            raise Malformed(error.error_status_hint, f"invalid HTTP: {str(error)[:200]}") from error

    def _head_too_large(self) -> Malformed:
        return Malformed(431, f"the head is larger than {self._max_head} bytes")

    def _headers_and_length(self, event: h11.Request | h11.Response, size: int) -> tuple[Headers, int | None]:
        # A function may have pinned an h11 from before 0.11, which gives a list with names in lower case.
        headers = event.headers.raw_items() if hasattr(event.headers, "raw_items") else list(event.headers)
        length, chunked = None, False
        for name, value in headers:
            size += len(name) + len(value) + 4
            if (lower := name.lower()) == b"content-length":
                length = int(value)
            elif lower == b"transfer-encoding":
                chunked = True
        if size > self._max_head:  # h11 checks only a head that is still incomplete
            raise self._head_too_large()
        if chunked and length is not None:  # two parsers could disagree on where the message ends
            raise Malformed(400, "invalid HTTP: both Content-Length and Transfer-Encoding are set")
        return headers, length
