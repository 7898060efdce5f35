"""One HTTP/1.1 connection, in either role: a codec joined to a trio stream."""

import math
from http import HTTPStatus

import trio

from agent.http import sockets
from agent.http.messages import (
    Body,
    ClientFault,
    ClientGone,
    Request,
    Response,
    ServerFault,
    ServerGone,
    declared_length,
    length_of,
)
from agent.http.upgrade_codec import UpgradeCodec
from fdk.http1.codec import Codec, Head, Malformed
from fdk.http1.selection import new_codec
from fdk.wire import Headers

_REASONS = {status.value: status.phrase.encode() for status in HTTPStatus}
_READ = 120 * 1024  # a larger buffer would be mapped and unmapped for each read
_DISCONNECTED = (trio.BrokenResourceError, trio.ClosedResourceError)


class _Connection:
    _write_timeout = math.inf

    def __init__(self, stream: trio.abc.Stream, codec: Codec) -> None:
        self.stream = stream
        self._codec = codec
        self._sent_all = self._received_all = False

    @property
    def reusable(self) -> bool:
        """Whether both messages ended cleanly and the peer will take another."""
        return self._sent_all and self._codec.keeps_alive

    @property
    def unparsed(self) -> bytes:
        return self._codec.unparsed

    def start_next_cycle(self) -> None:
        self._codec = self._codec.for_next_exchange()
        self._sent_all = self._received_all = False

    def _fault(self, error: Malformed) -> Exception:
        raise NotImplementedError

    def _gone(self) -> Exception:
        raise NotImplementedError

    async def _receive(self) -> tuple[Head, Body]:
        try:
            if self._codec.unparsed:  # pipelined requests must not keep the event loop to themselves
                await trio.lowlevel.checkpoint()
            else:
                self._codec.feed(await sockets.receive_answer(self.stream, _READ))
            while not isinstance(head := self._codec.next_head(), Head):
                if head:
                    self._codec = head
                else:
                    self._codec.feed(await sockets.receive_answer(self.stream, _READ))
            first, self._received_all = self._codec.next_pieces()
        except (EOFError, *_DISCONNECTED) as error:
            raise self._gone() from error
        except Malformed as error:
            raise self._fault(error) from error
        return head, first if self._received_all else _IncomingBody(self, head.length, first)

    async def _receive_piece(self) -> bytes:
        piece = b""
        try:
            while not (piece or self._received_all):
                self._codec.feed(bytes(await self.stream.receive_some(_READ)))
                piece, self._received_all = self._codec.next_pieces()
        except (EOFError, *_DISCONNECTED) as error:
            raise self._gone() from error
        except Malformed as error:
            raise self._fault(error) from error
        return piece

    async def _write(self, data: bytes) -> None:
        if (sent := sockets.send_nowait(self.stream, data)) == len(data):
            return None
        with trio.move_on_after(self._write_timeout):
            try:
                return await self.stream.send_all(memoryview(data)[sent:])
            except _DISCONNECTED as error:
                raise self._gone() from error
        raise ClientGone("the caller stopped reading")

    async def _send_message(self, head: bytes, body: Body) -> None:
        codec = self._codec  # another may take over the reading meanwhile
        if isinstance(body, bytes):
            await self._write(head + codec.encode_piece(body) + codec.encode_end())
        else:
            await self._write(head)
            while piece := await body.read():
                await self._write(codec.encode_piece(piece))
            if end := codec.encode_end():
                await self._write(end)
        self._sent_all = True


class _IncomingBody:
    def __init__(self, connection: _Connection, length: int | None, buffered: bytes) -> None:
        self.length = length
        self._connection = connection
        self._buffered = buffered
        self._ended = False

    async def read(self) -> bytes:
        piece, self._buffered = self._buffered, b""
        if not piece and not self._ended:
            piece = await self._connection._receive_piece()
            self._ended = self._connection._received_all
        return piece


class ServerConnection(_Connection):
    """Our end of a connection that a caller opened."""

    def __init__(self, stream: trio.abc.Stream, max_head: int, write_timeout: float) -> None:
        super().__init__(stream, new_codec(serving=True, max_head=max_head))
        self.peer_address = sockets.peer_address(stream)
        self.responded = False
        self._unsent = b""  # of an interim response
        self._write_timeout = write_timeout
        self._method = b""

    @property
    def request_unread(self) -> bool:
        return self._codec.unread

    async def receive_request(self) -> Request:
        """Raises `ClientGone` if the caller closed the connection instead."""
        self._method, self.responded = b"", False
        head, body = await self._receive()
        self._method = head.method
        return Request(head.method, head.target, head.headers, body)

    async def send_continue(self) -> None:
        """Ask for the body, if the caller is holding it back until then."""
        if self._codec.awaits_continue:
            await self._write(self._codec.encode_continue())

    def send_interim_nowait(self) -> bool:
        """False for a caller on HTTP/1.0, which has no interim responses."""
        data = self._codec.encode_continue()
        self._unsent = data[sockets.send_nowait(self.stream, data) :]
        return bool(data)

    async def send_response(self, response: Response) -> None:
        """Send `response`. Its own Content-Length counts only where it describes a body left out."""
        status, body = response.status, response.body
        headers = [header for header in response.headers if header[0].lower() != b"content-length"]
        length = length_of(body)
        if status in (204, 304):
            body, length = b"", declared_length(response.headers) if status == 304 else None
        elif self._method == b"HEAD":  # an empty body may stand for one of any length
            body, length = b"", length or declared_length(response.headers)
        head = self._codec.encode_response(status, _REASONS.get(status, b""), headers, length)
        head, self._unsent, self.responded = self._unsent + head, b"", True
        await self._send_message(head, body)

    async def send_switch(self, headers: Headers) -> None:
        """Send a 101, which no codec writes. The headers must have come from a parser, or be our own."""
        lines = [b"HTTP/1.1 101 Switching Protocols", *map(b": ".join, headers), b"\r\n"]
        head, self._unsent, self.responded = self._unsent + b"\r\n".join(lines), b"", True
        await self._write(head)

    def _fault(self, error: Malformed) -> Exception:
        return ClientFault(error.status, _explained(error))

    def _gone(self) -> Exception:
        return ClientGone()


class ClientConnection(_Connection):
    """Our end of a connection that we opened."""

    def __init__(
        self,
        stream: trio.SocketStream | trio.SSLStream[trio.SocketStream],
        max_head: int,
        *,
        upgrading: bool = False,
    ) -> None:
        codec = UpgradeCodec(max_head) if upgrading else new_codec(serving=False, max_head=max_head)
        super().__init__(stream, codec)
        self.close = (stream.transport_stream if isinstance(stream, trio.SSLStream) else stream).socket.close

    @property
    def reusable(self) -> bool:
        # Bytes beyond the response would be taken for the start of the next caller's.
        return self._sent_all and self._codec.keeps_alive and not self._codec.unparsed

    @property
    def answered(self) -> bool:
        """Whether the whole response has arrived."""
        return self._received_all

    async def send_request(self, request: Request) -> None:
        """Send `request`, whose headers hold a Host and no framing."""
        head = self._codec.encode_request(
            request.method, request.target, request.headers, length_of(request.body)
        )
        await self._send_message(head, request.body)

    async def receive_response(self) -> Response:
        head, body = await self._receive()
        return Response(head.status, head.headers, body)

    def _fault(self, error: Malformed) -> Exception:
        return ServerFault(_explained(error))

    def _gone(self) -> Exception:
        return ServerGone("the connection was closed")


def _explained(error: Malformed) -> str:
    return f"{error} (--max-head)" if error.status == 431 else str(error)
