"""What an HTTP/1.1 codec does: bytes to messages and back, for a server or a client. No I/O.

A codec owns the framing. It reads Content-Length and Transfer-Encoding as a length, and writes them from it.
"""

from __future__ import annotations

from fdk.wire import Headers

TYPE_CHECKING = False  # spares every cold start the import of `typing`
if TYPE_CHECKING:
    from typing import Protocol
else:
    Protocol = object


class Malformed(Exception):
    def __init__(self, status: int, message: str) -> None:
        super().__init__(message)
        self.status = status


class Head:
    """A request's has no status, and a response's no method or target."""

    def __init__(
        self, method: bytes, target: bytes, status: int, headers: Headers, length: int | None
    ) -> None:
        self.method, self.target, self.status = method, target, status
        self.headers, self.length = headers, length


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

    @property
    def awaits_continue(self) -> bool:
        """Whether the peer holds back its body until it gets a 100."""

    def feed(self, data: bytes) -> None:
        """Take bytes from the peer, or b"" once it has closed."""

    def next_head(self) -> Head | Codec | None:
        """None if it needs feeding. A codec is one that takes over, for a message unknown to this one."""

    def next_pieces(self) -> tuple[bytes, bool]:
        """What has arrived of the body, and whether that is the last of it."""

    def encode_request(self, method: bytes, target: bytes, headers: Headers, length: int | None) -> bytes: ...

    def encode_response(self, status: int, reason: bytes, headers: Headers, length: int | None) -> bytes: ...

    def encode_continue(self) -> bytes:
        """The interim response 100, or nothing for a peer on HTTP/1.0, which would take it for the answer."""

    def encode_piece(self, piece: bytes) -> bytes: ...

    def encode_end(self) -> bytes: ...

    def for_next_exchange(self) -> Codec: ...


def request_framing(method: bytes, length: int | None) -> Headers:
    if length is None:
        return [(b"Transfer-Encoding", b"chunked")]
    return [(b"Content-Length", b"%d" % length)] if length or method not in (b"GET", b"HEAD") else []
