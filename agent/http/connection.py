"""One HTTP/1.1 connection, in either role: h11's state machine joined to a trio stream.

This is the only module that sees h11. It owns the framing: it reads Content-Length and
Transfer-Encoding into a body's `length`, and writes them from it.
"""

import math
from http import HTTPStatus
from typing import Any

import h11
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
    length_of,
)
from fdk.wire import Headers

_HEAD_READ = 64 * 1024
_BODY_READ = 256 * 1024
_END = h11.EndOfMessage()
_REASONS = {status.value: status.phrase.encode() for status in HTTPStatus}
_DISCONNECTED = (trio.BrokenResourceError, trio.ClosedResourceError)


class _Connection:
    _write_timeout = math.inf

    def __init__(self, stream: trio.abc.Stream, role: type[h11.CLIENT | h11.SERVER], max_head: int) -> None:
        self.stream = stream
        self.max_head = max_head
        self._h11 = h11.Connection(role, max_incomplete_event_size=max_head)

    @property
    def reusable(self) -> bool:
        """Whether both messages ended cleanly and the peer will take another."""
        return self._h11.our_state is h11.DONE and self._h11.their_state is h11.DONE

    def start_next_cycle(self) -> None:
        self._h11.start_next_cycle()

    def _fault(self, status: int, message: str) -> Exception:
        raise NotImplementedError

    def _gone(self) -> Exception:
        raise NotImplementedError

    def _parse(self) -> Any:
        try:
            return self._h11.next_event()
        except h11.RemoteProtocolError as error:
            if self._h11.trailing_data[1]:
                raise self._gone() from error
            if error.error_status_hint == 431:
                raise self._head_too_large() from error
            raise self._fault(error.error_status_hint, f"invalid HTTP: {str(error)[:200]}") from error

    def _head_too_large(self) -> Exception:
        return self._fault(431, f"the head is larger than {self.max_head} bytes (--max-head)")

    async def _next_head(self) -> Any:
        if (event := self._parse()) is not h11.NEED_DATA:
            await trio.lowlevel.checkpoint()  # or pipelined requests could keep the event loop to themselves
        while event is h11.NEED_DATA:
            try:
                self._h11.receive_data(await sockets.receive_answer(self.stream, _HEAD_READ))
            except _DISCONNECTED as error:
                raise self._gone() from error
            event = self._parse()
        return event

    def _headers_and_length(self, event: h11.Request | h11.Response, size: int) -> tuple[Headers, int | None]:
        length, chunked = None, False
        for name, value in event.headers:
            size += len(name) + len(value) + 4
            if name == b"content-length":
                length = int(value)
            elif name == b"transfer-encoding":
                chunked = True
        if size > self.max_head:  # h11 checks only a head that is still incomplete
            raise self._head_too_large()
        if chunked and length is not None:  # two parsers could disagree on where the message ends
            raise self._fault(400, "invalid HTTP: both Content-Length and Transfer-Encoding are set")
        return event.headers.raw_items(), length

    def _take_buffered(self, pieces: list[bytes]) -> bool:
        """Add the body data that has arrived already to `pieces`, and say if that was the last."""
        while type(event := self._parse()) is h11.Data:
            pieces.append(event.data)
        return type(event) is h11.EndOfMessage

    def _receive_body(self, length: int | None) -> Body:
        pieces: list[bytes] = []
        if self._take_buffered(pieces):
            return b"".join(pieces)
        return _IncomingBody(self, length, b"".join(pieces))

    async def _receive_piece(self) -> tuple[bytes, bool]:
        while (event := self._parse()) is h11.NEED_DATA:
            try:
                self._h11.receive_data(bytes(await self.stream.receive_some(_BODY_READ)))
            except _DISCONNECTED as error:
                raise self._gone() from error
        if type(event) is h11.EndOfMessage:
            return b"", True
        pieces = [event.data]
        ended = self._take_buffered(pieces)
        return b"".join(pieces), ended

    async def _write(self, data: bytes) -> None:
        if (sent := sockets.send_nowait(self.stream, data)) == len(data):
            return None
        with trio.move_on_after(self._write_timeout):
            try:
                return await self.stream.send_all(memoryview(data)[sent:])
            except _DISCONNECTED as error:
                raise self._gone() from error
        raise ClientGone("the caller stopped reading")

    async def _send_message(self, head: h11.Request | h11.Response, body: Body) -> None:
        encode = self._h11.send
        if isinstance(body, bytes):
            await self._write(encode(head) + (encode(h11.Data(body)) if body else b"") + encode(_END))
            return
        await self._write(encode(head))
        while piece := await body.read():
            await self._write(encode(h11.Data(piece)))
        if end := encode(_END):
            await self._write(end)


class _IncomingBody:
    def __init__(self, connection: _Connection, length: int | None, buffered: bytes) -> None:
        self.length = length
        self._connection = connection
        self._buffered = buffered
        self._ended = False

    async def read(self) -> bytes:
        piece, self._buffered = self._buffered, b""
        if not piece and not self._ended:
            piece, self._ended = await self._connection._receive_piece()
        return piece


class ServerConnection(_Connection):
    """Our end of a connection that a caller opened."""

    def __init__(self, stream: trio.abc.Stream, max_head: int, write_timeout: float) -> None:
        super().__init__(stream, h11.SERVER, max_head)
        self.sent_ahead = 0  # bytes of the next status line that are on the wire already
        self._write_timeout = write_timeout
        self._method = b""

    @property
    def responded(self) -> bool:
        return self._h11.our_state not in (h11.IDLE, h11.SEND_RESPONSE)

    @property
    def request_unread(self) -> bool:
        return self._h11.their_state in (h11.SEND_BODY, h11.ERROR)

    async def receive_request(self) -> Request | None:
        """The next request, or None if the caller closed the connection instead."""
        self._method = b""
        event = await self._next_head()
        if type(event) is not h11.Request:
            return None
        self._method = event.method
        headers, length = self._headers_and_length(event, len(event.target))
        return Request(event.method, event.target, headers, self._receive_body(length))

    @property
    def unparsed(self) -> bytes:
        return self._h11.trailing_data[0]

    async def send_continue(self) -> None:
        """Ask for the body, if the caller is holding it back until then."""
        if self._h11.they_are_waiting_for_100_continue:
            event = h11.InformationalResponse(status_code=100, headers=[], reason=b"Continue")
            await self._write(self._h11.send(event))

    async def send_response(self, response: Response) -> None:
        """Send `response`. Its own Content-Length counts only where it describes a body left out."""
        status, body = response.status, response.body
        headers: Headers = []
        declared = None
        for header in response.headers:
            if header[0].lower() != b"content-length":
                headers.append(header)
            elif header[1].isdigit() and len(header[1]) < 20:
                declared = int(header[1])
        length = length_of(body)
        if status in (204, 304):
            body, length = b"", declared if status == 304 else None
        elif self._method == b"HEAD":
            body, length = b"", length or declared  # an empty body may stand for one of any length
        if length is not None:
            headers.append((b"Content-Length", b"%d" % length))
        head = h11.Response(status_code=status, headers=headers, reason=_REASONS.get(status, b""))
        await self._send_message(head, body)

    async def _write(self, data: bytes) -> None:
        if self.sent_ahead:
            data, self.sent_ahead = data[self.sent_ahead :], 0
        await super()._write(data)

    def _fault(self, status: int, message: str) -> Exception:
        return ClientFault(status, message)

    def _gone(self) -> Exception:
        return ClientGone()


class ClientConnection(_Connection):
    """Our end of a connection that we opened."""

    def __init__(self, stream: trio.SocketStream | trio.SSLStream[trio.SocketStream], max_head: int) -> None:
        super().__init__(stream, h11.CLIENT, max_head)
        self.close = (stream.transport_stream if isinstance(stream, trio.SSLStream) else stream).socket.close

    @property
    def reusable(self) -> bool:
        # Bytes beyond the response would be taken for the start of the next caller's.
        # And h11 counts a response that was ended by closing as cleanly done.
        surplus, closed = self._h11.trailing_data
        return super().reusable and not surplus and not closed

    @property
    def answered(self) -> bool:
        """Whether the whole response has arrived."""
        return self._h11.their_state in (h11.DONE, h11.MUST_CLOSE, h11.CLOSED)

    async def send_request(self, request: Request) -> None:
        """Send `request`, whose headers hold a Host and no framing."""
        length = length_of(request.body)
        if length is None:
            framing = [(b"Transfer-Encoding", b"chunked")]
        elif length or request.method not in (b"GET", b"HEAD"):
            framing = [(b"Content-Length", b"%d" % length)]
        else:
            framing = []
        head = h11.Request(method=request.method, target=request.target, headers=request.headers + framing)
        await self._send_message(head, request.body)

    async def receive_response(self) -> Response:
        while type(event := await self._next_head()) is h11.InformationalResponse:
            pass
        if type(event) is not h11.Response:
            raise self._gone()
        headers, length = self._headers_and_length(event, 0)
        return Response(event.status_code, headers, self._receive_body(length))

    def _fault(self, status: int, message: str) -> Exception:
        return ServerFault(message)

    def _gone(self) -> Exception:
        return ServerGone("the connection was closed")
