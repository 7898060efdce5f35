"""One request that a caller sent, and the means to answer it."""

import functools
import math
import re
import time
from email.utils import formatdate

import trio

from agent.http import sockets
from agent.http.connection import ServerConnection
from agent.http.messages import (
    CALLER_CHECK_INTERVAL,
    BodyStream,
    ClientFault,
    Request,
    Response,
    length_of,
    lists,
    normalized,
    watch_caller,
)
from agent.settings import Limits
from agent.tasks import in_background
from fdk.wire import Headers, find

_ABSOLUTE_TARGET = re.compile(rb"https?://([^/?]*)(.*)", re.IGNORECASE)
_HOST = re.compile(rb"[\w.~%:\[\]-]*")
_PROXY_SIGNS = (b"forwarded", b"x-forwarded-", b"x-real-ip", b"via")


class Exchange:
    def __init__(
        self, connection: ServerConnection, request: Request, limits: Limits, scheme: bytes = b"http"
    ) -> None:
        self._connection = connection
        self._half_closed = self._stayed_open = False
        self._arrived = trio.current_time()
        self._draining: trio.Event | None = None  # few exchanges wait for it, so few should pay for it
        self.keep_alive = True
        self.default_headers: Headers = []  # added to a response that lacks them; a Vary adds to its own
        self.scheme = scheme
        self.method = request.method
        self.headers = request.headers
        if self.method == b"CONNECT":  # a function's 200 would turn the connection into a tunnel
            raise ClientFault(501, "CONNECT is for proxies, and this is not one")

        self.host, self.target = find(request.headers, b"host") or b"", request.target
        if not self.target.startswith(b"/") and (absolute := _ABSOLUTE_TARGET.match(self.target)):
            self.host, self.target = absolute[1], b"/" + absolute[2].removeprefix(b"/")
        if not _HOST.fullmatch(self.host):  # it becomes part of the URL that handlers parse
            raise ClientFault(400, "the Host header is not a host name")
        self.path, _, self.query = self.target.partition(b"?")

        self.body = request.body
        if (length_of(self.body) or 0) > limits.max_body:
            raise _too_large(limits)
        if not isinstance(self.body, bytes):
            self.body = _RequestBody(connection, self.body, limits)

    @property
    def origin(self) -> bytes:
        return self.scheme + b"://" + (self.host or b"localhost")

    @property
    def opens_websocket(self) -> bool:
        """Whether it is a handshake. Any other offer to upgrade is passed over."""
        return (
            self.method == b"GET"
            and lists(self.headers, b"upgrade", b"websocket")
            and lists(self.headers, b"connection", b"upgrade")
            and not self.body
        )

    @functools.cached_property
    def proxied(self) -> bool:
        """Whether the peer seems to pass on another's request, so that its address vouches for nothing."""
        return any(normalized(name).startswith(_PROXY_SIGNS) for name, _ in self.headers)

    @functools.cached_property
    def client_address(self) -> str:
        """The peer's, unless a trusted proxy has named another."""
        return self.peer_address

    @property
    def peer_address(self) -> str:
        return self._connection.peer_address

    async def respond(self, response: Response) -> None:
        headers = list(response.headers)
        headers += [header for header in self.default_headers if _lacks(headers, *header)]
        if find(headers, b"date") is None:
            headers.append((b"Date", _date(int(time.time()))))
        whole = isinstance(response.body, bytes)
        if not self.keep_alive or (whole and self._connection.request_unread):
            headers.append((b"Connection", b"close"))
        response = Response(response.status, headers, response.body)
        if whole:
            await self._connection.send_response(response)
            return
        self._half_closed = sockets.peer_stopped_sending(self._connection.stream)
        async with in_background(lambda: watch_caller(self.gone)):
            await self._connection.send_response(response)

    async def switch_protocols(self, headers: Headers) -> None:
        """Answer 101. `take_over` comes next."""
        await self._connection.send_switch(headers)

    def drain(self) -> None:
        """The server is stopping, so this is the connection's last exchange."""
        self.keep_alive = False
        if self._draining is not None:
            self._draining.set()

    async def wait_draining(self) -> None:
        """For one task of an exchange that would not end by itself."""
        if self.keep_alive:
            self._draining = trio.Event()
            await self._draining.wait()

    def take_over(self) -> tuple[trio.abc.Stream, bytes]:
        """The connection and what has been read from it, for another protocol. It is closed afterwards."""
        return self._connection.stream, self._connection.unparsed

    def gone(self) -> bool:
        """Whether the caller has left.

        One that closed its socket looks like one that only finished sending, until something is sent to it.
        So if the answer is slow, it gets an interim response, which a closed socket answers with a reset.
        On HTTP/1.0 we go by the time instead: one that still listens stops sending at once.
        """
        connection, stream = self._connection, self._connection.stream
        slow = trio.current_time() >= self._arrived + CALLER_CHECK_INTERVAL
        if self._half_closed or not sockets.peer_stopped_sending(stream):
            self._stayed_open |= slow
        elif connection.responded:
            return True
        elif slow:
            if not connection.send_interim_nowait() and self._stayed_open:
                return True
            self._half_closed = True
        return sockets.is_reset(stream)


class _RequestBody:
    """Holds a body that is still arriving to the limits on its size and its pauses."""

    def __init__(self, connection: ServerConnection, source: BodyStream, limits: Limits) -> None:
        self.length = source.length
        self._connection = connection
        self._source = source
        self._limits = limits
        self._size = 0
        self._deadline = math.inf  # it outlasts a read that is cancelled

    async def read(self) -> bytes:
        await self._connection.send_continue()
        self._deadline = min(self._deadline, trio.current_time() + self._limits.client_timeout)
        with trio.move_on_at(self._deadline):
            piece = await self._source.read()
            self._deadline = math.inf
            self._size += len(piece)
            if self._size > self._limits.max_body:
                raise _too_large(self._limits)
            return piece
        raise ClientFault(408, f"the body stalled for {self._limits.client_timeout:g} s (--client-timeout)")


def checked_host(host: bytes) -> bytes:
    if not _HOST.fullmatch(host):
        raise ClientFault(400, "the forwarded host is not a host name")
    return host


def _lacks(headers: Headers, name: bytes, value: bytes) -> bool:
    return not lists(headers, b"vary", value.lower()) if name == b"Vary" else find(headers, name) is None


def _too_large(limits: Limits) -> ClientFault:
    return ClientFault(413, f"the body is larger than {limits.max_body} bytes (--max-body)")


@functools.lru_cache(maxsize=1)
def _date(second: int) -> bytes:
    return formatdate(second, usegmt=True).encode()
