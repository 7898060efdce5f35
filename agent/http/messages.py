"""Requests, responses, their bodies, and the ways in which an exchange fails."""

from collections.abc import AsyncIterator, Awaitable, Callable
from dataclasses import dataclass, field
from typing import NoReturn, Protocol

import msgspec
import trio

from fdk.wire import Headers, find

CALLER_CHECK_INTERVAL = 0.25


class BodyStream(Protocol):
    """A body that is still arriving. Nothing more is fetched until it is read: that is back-pressure."""

    length: int | None

    async def read(self) -> bytes:
        """The next piece, or no bytes at the end. A body that is cut short raises instead."""


Body = bytes | BodyStream


@dataclass(slots=True)
class Request:
    method: bytes
    target: bytes
    headers: Headers
    body: Body = b""


@dataclass(slots=True)
class Response:
    status: int
    headers: Headers = field(default_factory=list)
    body: Body = b""


Respond = Callable[[Response], Awaitable[None]]


class HttpError(Exception):
    """A failure that knows the status to answer with. Its message is shown to the caller."""

    def __init__(self, status: int, message: str, headers: Headers | None = None) -> None:
        super().__init__(message)
        self.status = status
        self.headers = headers or []

    def response(self) -> Response:
        response = json_response({"message": str(self)}, self.status)
        response.headers += self.headers
        return response


class ClientFault(HttpError):
    """The peer that sent us a request broke the protocol or a limit."""


class ClientGone(ClientFault):
    """The peer that sent us a request can no longer be answered."""

    def __init__(self, message: str = "the caller left") -> None:
        super().__init__(499, message)


class ServerFault(Exception):
    """The peer that we sent a request to broke the protocol."""


class ServerGone(ServerFault):
    """The peer that we sent a request to closed the connection too early."""


async def watch_caller(gone: Callable[[], bool]) -> NoReturn:
    """To run beside a wait in which no failing write would tell us that the caller has left."""
    while True:
        await trio.sleep(CALLER_CHECK_INTERVAL)
        if gone():
            raise ClientGone


def length_of(body: Body) -> int | None:
    return len(body) if isinstance(body, bytes) else body.length


class Pieces:
    """A large body that is in memory. Joining it, and framing it whole, would each take a copy."""

    def __init__(self, pieces: list[bytes]) -> None:
        self.length: int | None = sum(map(len, pieces))
        self._pieces = filter(None, pieces)

    async def read(self) -> bytes:
        await trio.lowlevel.checkpoint()
        return next(self._pieces, b"")


class _Declared:
    def __init__(self, source: BodyStream, length: int, fault: Callable[[str], Exception]) -> None:
        self.length: int | None = length
        self._source = source
        self._left = length
        self._fault = fault

    async def read(self) -> bytes:
        piece = await self._source.read()
        self._left -= len(piece)
        if self._left < 0 or (self._left and not piece):
            raise self._fault(f"its body is not the {self.length} bytes of its Content-Length")
        return piece


def declared_length(headers: Headers) -> int | None:
    declared = find(headers, b"content-length") or b""
    return int(declared) if declared.isdigit() and len(declared) < 20 else None


def held_to_length(body: Body, headers: Headers, fault: Callable[[str], Exception]) -> Body:
    """Give a stream that came in pieces the length that its sender declared, and hold it to that."""
    if isinstance(body, bytes) or body.length is not None or (length := declared_length(headers)) is None:
        return body
    return _Declared(body, length, fault)


async def read_all(body: Body, limit: int) -> bytes:
    """The whole body, for those few that are small by nature."""
    if isinstance(body, bytes):
        whole = bytearray(body)
    else:
        whole = bytearray()
        while len(whole) <= limit and (piece := await body.read()):
            whole += piece
    if len(whole) > limit:
        raise ClientFault(413, f"the body is larger than {limit} bytes, the limit on this route")
    return bytes(whole)


async def pieces_of(body: Body) -> AsyncIterator[bytes]:
    if isinstance(body, bytes):
        if body:
            yield body
    else:
        while piece := await body.read():
            yield piece


async def discard(body: Body) -> None:
    if not isinstance(body, bytes):
        while await body.read():
            pass


def normalized(name: bytes) -> bytes:
    """A header's name as WSGI and CGI read it: they cannot tell an underscore from a hyphen."""
    return name.lower().replace(b"_", b"-")


def without(headers: Headers, *normalized_names: bytes) -> Headers:
    return [header for header in headers if normalized(header[0]) not in normalized_names]


def lists(headers: Headers, lower_name: bytes, lower_item: bytes) -> bool:
    """Whether a header whose values are lists with commas has this item."""
    for name, value in headers:
        if name.lower() == lower_name and lower_item in map(bytes.strip, value.lower().split(b",")):
            return True
    return False


def json_response(value: object, status: int = 200) -> Response:
    content_type = (b"Content-Type", b"application/json; charset=utf-8")
    return Response(status, [content_type], msgspec.json.encode(value))


def text_response(text: str, status: int = 200) -> Response:
    return Response(status, [(b"Content-Type", b"text/plain; charset=utf-8")], text.encode())
