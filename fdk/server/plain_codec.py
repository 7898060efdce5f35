"""The codec on httptools, for plain requests. It hands any other to h11."""

from __future__ import annotations

from fdk import wire
from fdk.http1 import plain_heads
from fdk.server.codec import REASONS, Codec, Head, ProtocolError

_STATUS_LINES = {status: b"HTTP/1.1 %d %b" % (status, reason) for status, reason in REASONS.items()}


class PlainCodec(Codec):
    def __init__(self) -> None:
        self._buffer = b""
        self._left = 0  # of the request's body
        self._closed = self._chunked = self._replied = False

    def feed(self, data: bytes) -> None:
        self._buffer += data
        self._closed = not data

    def next_head(self) -> Head | Codec | None:
        if not (buffer := self._buffer):
            if self._closed:
                raise EOFError
            return None
        end = buffer.find(b"\r\n\r\n") + 4
        if end < 4 or (found := plain_heads.read_request(buffer[:end])) is None or found[0] == b"HEAD":
            return self._hand_over()
        self._buffer, self._left, self._replied = buffer[end:], found[3] or 0, False
        return found[:3]

    def next_piece(self) -> bytes | None:
        if not self._left:
            return b""
        piece, self._buffer = self._buffer[: self._left], self._buffer[self._left :]
        self._left -= len(piece)
        if not piece and self._closed:
            raise ProtocolError("the peer closed its connection within a request")
        return piece or None

    def encode_head(self, status: int, headers: wire.Headers, length: int | None) -> bytes:
        self._chunked = length is None
        framing = (
            (b"Transfer-Encoding", b"chunked") if length is None else (b"Content-Length", b"%d" % length)
        )
        return plain_heads.write_head(_STATUS_LINES[status], [*headers, framing])

    def encode_piece(self, piece: bytes) -> bytes:
        return plain_heads.write_chunk(piece) if self._chunked and piece else piece

    def encode_end(self) -> bytes:
        self._replied = True
        return plain_heads.write_chunk(b"") if self._chunked else b""

    def for_next_request(self) -> Codec | None:
        return self if self._replied and not self._left else None

    def _hand_over(self) -> Codec:
        from fdk.server.h11_codec import H11Codec

        reference = H11Codec()
        reference.feed(self._buffer)
        if self._closed:
            reference.feed(b"")
        return reference
