"""HTTP/1.1 as bytes, with no I/O: one face for the codec on h11 and the quicker one on httptools.

A codec owns the framing. It reads Content-Length and Transfer-Encoding as a length, and writes them from it.
"""

from http import HTTPStatus
from typing import NamedTuple, Protocol

from fdk.wire import Headers

REASONS = {status.value: status.phrase.encode() for status in HTTPStatus}


class Malformed(Exception):
    def __init__(self, status: int, message: str) -> None:
        super().__init__(message)
        self.status = status


class Head(NamedTuple):
    """A request's has no status, and a response's no method or target."""

    method: bytes
    target: bytes
    status: int
    headers: Headers
    length: int | None


class Codec(Protocol):
    """Reading raises `Malformed`, or `EOFError` if the peer has closed before a message's end."""

    @property
    def unread(self) -> bool:
        """Whether the peer's message has begun and not ended."""

    @property
    def unparsed(self) -> bytes: ...

    @property
    def keeps_alive(self) -> bool:
        """Whether the peer's message has ended cleanly, and the connection can carry another exchange."""

    def feed(self, data: bytes) -> None:
        """Take bytes from the peer, or b"" once it has closed."""

    def next_head(self) -> "Head | Codec | None":
        """None if it needs feeding. A codec is one that takes over, for a message unknown to this one."""

    def next_pieces(self) -> tuple[bytes, bool]:
        """What has arrived of the body, and whether that is the last of it."""

    def encode_request(self, method: bytes, target: bytes, headers: Headers, length: int | None) -> bytes: ...

    def encode_response(self, status: int, headers: Headers, length: int | None) -> bytes: ...

    def encode_continue(self) -> bytes:
        """The go-ahead for a caller that holds back its body until it gets one, and nothing for any other."""

    def encode_piece(self, piece: bytes) -> bytes: ...

    def encode_end(self) -> bytes: ...

    def for_next_exchange(self) -> "Codec": ...


def request_framing(method: bytes, length: int | None) -> Headers:
    if length is None:
        return [(b"Transfer-Encoding", b"chunked")]
    return [(b"Content-Length", b"%d" % length)] if length or method not in (b"GET", b"HEAD") else []
