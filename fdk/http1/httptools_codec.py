"""The HTTP/1.1 codec on httptools, for plain messages. It hands any other to h11."""

from functools import partial

from fdk.http1 import plain_heads
from fdk.http1.codec import Codec, Head, request_framing
from fdk.wire import Headers

_CLOSE = (b"Connection", b"close")


class HttptoolsCodec:
    awaits_continue = False  # such a request is not plain

    def __init__(self, *, serving: bool, max_head: int) -> None:
        self.unparsed = b""
        self._serving = serving
        self._max_head = max_head
        self._method = b""
        self._left: int | None = None  # of the peer's body, once its head has come
        self._owed: int | None = None  # of our own; None if it is chunked
        self._closed = self._closing = False

    @property
    def unread(self) -> bool:
        return bool(self._left)

    @property
    def keeps_alive(self) -> bool:
        return self._left == 0 and not self._closing

    def feed(self, data: bytes) -> None:
        self.unparsed += data
        self._closed = not data

    def next_head(self) -> Head | Codec | None:
        if not (buffer := self.unparsed):
            if self._closed:
                raise EOFError
            return None
        if 4 <= (end := buffer.find(b"\r\n\r\n") + 4) <= self._max_head // 2:  # h11 judges one near the limit
            if not self._serving:
                if self._method != b"HEAD" and (response := plain_heads.read_response(buffer[:end])):
                    self.unparsed, self._left = buffer[end:], response[2]
                    return Head(b"", b"", *response)
            elif (request := plain_heads.read_request(buffer[:end])) and request[0] != b"HEAD":
                method, target, headers, length = request
                self.unparsed, self._left = buffer[end:], length or 0
                return Head(method, target, 0, headers, length)
        return self._fall_back_to_h11()

    def next_pieces(self) -> tuple[bytes, bool]:
        assert self._left is not None
        piece, self.unparsed = self.unparsed[: self._left], self.unparsed[self._left :]
        self._left -= len(piece)
        if self._left and self._closed:
            raise EOFError
        return piece, not self._left

    def encode_request(self, method: bytes, target: bytes, headers: Headers, length: int | None) -> bytes:
        self._method, self._owed = method, length
        return plain_heads.write_head(
            b"%b %b HTTP/1.1" % (method, target), headers + request_framing(method, length)
        )

    def encode_response(self, status: int, reason: bytes, headers: Headers, length: int | None) -> bytes:
        self._closing, self._owed = _CLOSE in headers, 0 if status in (204, 304) else length
        if length is not None:
            headers = [*headers, (b"Content-Length", b"%d" % length)]
        elif self._owed is None:
            headers = [*headers, (b"Transfer-Encoding", b"chunked")]
        return plain_heads.write_head(b"HTTP/1.1 %d %b" % (status, reason), headers)

    def encode_continue(self) -> bytes:
        return b"HTTP/1.1 100 Continue\r\n\r\n"

    def encode_piece(self, piece: bytes) -> bytes:
        if self._owed is None:
            return plain_heads.write_chunk(piece) if piece else b""
        self._owed -= len(piece)
        if self._owed < 0:
            raise ValueError("the body is longer than its Content-Length")
        return piece

    def encode_end(self) -> bytes:
        if self._owed:
            raise ValueError("the body is shorter than its Content-Length")
        return plain_heads.write_chunk(b"") if self._owed is None else b""

    def for_next_exchange(self) -> Codec:
        self._left = None
        return self

    def _fall_back_to_h11(self) -> Codec:
        from fdk.http1.h11_codec import H11Codec  # only now, to keep it out of a cold start

        again = partial(HttptoolsCodec, serving=self._serving, max_head=self._max_head)
        reference = H11Codec(serving=self._serving, max_head=self._max_head, afterwards=again)
        if not self._serving:  # it reads a response only to a request, and we go on sending the real one
            reference.encode_request(self._method, b"/", [(b"Host", b"peer")], 0)
            reference.encode_end()
        reference.feed(self.unparsed)
        if self._closed:
            reference.feed(b"")
        return reference
