"""The server's side of HTTP/1.1, free of I/O. Two codecs stand behind this one face."""

from __future__ import annotations

import os

from fdk import wire

# Fn accepts a head of 1 MiB, and then adds a prefix to every name in it.
MAX_HEAD = 4 * 1024 * 1024
REASONS = {
    200: b"OK",
    400: b"Bad Request",
    404: b"Not Found",
    405: b"Method Not Allowed",
    500: b"Internal Server Error",
    502: b"Bad Gateway",
    504: b"Gateway Timeout",
}

SPEEDUPS = wire.wants_speedups(os.environ.get(wire.SPEEDUPS_VARIABLE))

Head = tuple[bytes, bytes, wire.Headers]  # method, target, headers


class ProtocolError(Exception):
    """What arrived is not HTTP, or stops in the middle of a request."""


class Codec:
    """One connection's requests and replies. The `next_` methods return None when they need feeding."""

    def feed(self, data: bytes) -> None:
        """Take bytes from the peer, or b"" once it has closed."""
        raise NotImplementedError

    def next_head(self) -> Head | Codec | None:
        """A codec is one that has taken over, for a request that this one does not know."""
        raise NotImplementedError

    def next_piece(self) -> bytes | None:
        """The next piece of the request's body, or b"" at its end."""
        raise NotImplementedError

    def encode_continue(self) -> bytes:
        """The go-ahead for a peer that holds back its body until it gets one, and nothing for any other."""
        return b""

    def encode_head(self, status: int, headers: wire.Headers, length: int | None) -> bytes:
        raise NotImplementedError

    def encode_piece(self, piece: bytes) -> bytes:
        raise NotImplementedError

    def encode_end(self) -> bytes:
        raise NotImplementedError

    def for_next_request(self) -> Codec | None:
        """None if the connection cannot carry another."""
        raise NotImplementedError


def new_codec() -> Codec:
    """Each is imported only if it is used, since that is much of a cold start."""
    if SPEEDUPS:
        from fdk.server.plain_codec import PlainCodec

        return PlainCodec()
    from fdk.server.h11_codec import H11Codec

    return H11Codec()
