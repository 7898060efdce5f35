"""Accepting connections and serving their requests, one after another."""

import errno
import os
import socket
import ssl
from collections.abc import Awaitable, Callable
from contextlib import AsyncExitStack, suppress

import trio

from agent.errors import UserError
from agent.http.connection import ServerConnection
from agent.http.exchange import Exchange
from agent.http.messages import ClientGone, HttpError
from agent.http.sockets import linger
from agent.http.tls import TlsStream
from agent.observability.log import log
from agent.settings import Limits

Handler = Callable[[Exchange], Awaitable[None]]

_LINGER = 5
_BETWEEN_REFUSALS = 0.25
_HANDSHAKE = 10
_HANDSHAKE_TO_REFUSE = 1
_USE_TLS = (
    b"HTTP/1.1 400 Bad Request\r\nContent-Type: application/json\r\nConnection: close\r\n\r\n"
    b'{"message":"this port takes only TLS. Use https:// or wss://."}'
)


async def listen(host: str, port: int, *, port_option: str = "--port") -> list[trio.SocketListener]:
    try:
        return await trio.open_tcp_listeners(port, host=host)
    except socket.gaierror as error:
        raise UserError(f"cannot listen on {host}: {error.strerror}. Check --host.") from error
    except UnicodeError as error:
        raise UserError(f"cannot listen on {host}: it is not a host name. Check --host.") from error
    except OSError as error:
        if error.errno == errno.EADDRINUSE:
            advice = f"Stop what listens there, or choose another with {port_option}."
            raise UserError(f"port {port} on {host} is already in use. {advice}") from error
        reason = os.strerror(error.errno) if error.errno else error
        raise UserError(
            f"cannot listen on {host}:{port}: {reason}. Check --host and {port_option}."
        ) from error


def local_url(host: str, listeners: list[trio.SocketListener], scheme: str = "http") -> str:
    """The listeners' address for a client on this machine, or nothing if there are none."""
    if not listeners:
        return ""
    port = listeners[0].socket.getsockname()[1]
    host = {"0.0.0.0": "127.0.0.1", "::": "::1"}.get(host, host)
    return f"{scheme}://[{host}]:{port}" if ":" in host else f"{scheme}://{host}:{port}"


def closed_by(stack: AsyncExitStack, listeners: list[trio.SocketListener]) -> list[trio.SocketListener]:
    for listener in listeners:
        stack.callback(listener.socket.close)
    return listeners


class Server:
    def __init__(self, handler: Handler, limits: Limits, tls: ssl.SSLContext | None = None) -> None:
        self._handler = handler
        self._limits = limits
        self._tls = tls
        self._scheme = b"https" if tls else b"http"
        self._accepting = trio.CancelScope()
        self._open = 0
        # For each connection: the scope in which it awaits a request, or the exchange under way.
        self._states: dict[ServerConnection, trio.CancelScope | Exchange] = {}
        self._refused_at: dict[ServerConnection, float] = {}

    @property
    def draining(self) -> bool:
        return self._accepting.cancel_called

    async def run(self, listeners: list[trio.SocketListener]) -> None:
        """Serve until `drain` has been called and the last exchange is over."""
        if not listeners:
            return
        async with trio.open_nursery() as connections:
            with self._accepting:
                await trio.serve_listeners(self._accept, listeners, handler_nursery=connections)

    def drain(self) -> None:
        """Stop listening, close idle connections, and close the others after their responses."""
        self._accepting.cancel()
        for activity in self._states.values():
            if isinstance(activity, Exchange):
                activity.drain()
            else:
                activity.cancel()

    async def _accept(self, plain: trio.SocketStream) -> None:
        try:
            stream = TlsStream(plain, self._tls) if self._tls else plain
        except OSError:
            return
        await self.serve(stream)

    async def serve(self, stream: trio.abc.Stream) -> None:
        """Serve one connection. No error leaves here, as it would stop all the others."""
        connection = ServerConnection(stream, self._limits.max_head, self._limits.client_timeout)
        self._open += 1
        try:
            too_many = self._open > self._limits.max_connections
            if isinstance(stream, TlsStream):
                await self._handshake(connection, stream, _HANDSHAKE_TO_REFUSE if too_many else _HANDSHAKE)
            if too_many:
                message = f"{self._limits.max_connections} connections are open (--max-connections)"
                raise HttpError(503, message, [(b"Retry-After", b"1")])
            while not self.draining and await self._serve_request(connection):
                connection.start_next_cycle()
            if connection.request_unread:
                await linger(stream, _LINGER)
        except ClientGone:
            pass
        except HttpError as error:
            await self._refuse(connection, error)
        except Exception:
            log.exception("internal error while serving a request")
            await self._refuse(connection, HttpError(500, "internal error; see the agent's log"))
        finally:
            self._open -= 1
            self._states.pop(connection, None)
            self._refused_at.pop(connection, None)
            await trio.aclose_forcefully(stream)

    async def _handshake(self, connection: ServerConnection, stream: TlsStream, seconds: float) -> None:
        with trio.move_on_after(min(seconds, self._limits.client_timeout)) as self._states[connection]:
            try:
                if not self.draining:
                    return await stream.handshake()
            except trio.BrokenResourceError as error:
                log.debug("a TLS handshake failed: %s", error.__cause__)
                if getattr(error.__cause__, "reason", None) == "HTTP_REQUEST":
                    stream.send_unencrypted(_USE_TLS)
                    await linger(stream, _LINGER)
        raise ClientGone

    async def _serve_request(self, connection: ServerConnection) -> bool:
        request = None
        with trio.move_on_after(self._limits.client_timeout) as self._states[connection]:
            request = await connection.receive_request()
        if request is None:
            return False
        exchange = self._states[connection] = Exchange(connection, request, self._limits, self._scheme)
        exchange.keep_alive = not self.draining
        try:
            await self._handler(exchange)
        except HttpError as error:
            if isinstance(error, ClientGone) or connection.responded:
                raise ClientGone from error  # a response that began can only be cut short
            if error.status == 503:
                await self._pace_refusal(connection)
            await exchange.respond(error.response())
        return connection.reusable

    async def _pace_refusal(self, connection: ServerConnection) -> None:
        """Callers that ask again at once would take the event loop from the calls that were let in."""
        if connection in self._refused_at:
            await trio.sleep_until(self._refused_at[connection] + _BETWEEN_REFUSALS)
        self._refused_at[connection] = trio.current_time()

    async def _refuse(self, connection: ServerConnection, error: HttpError) -> None:
        if not connection.responded:
            response = error.response()
            # A page can provoke a refusal at any address, the dashboard's too, and must not get into it.
            response.headers += [(b"Connection", b"close"), (b"Content-Security-Policy", b"sandbox")]
            with suppress(ClientGone):
                await connection.send_response(response)
            # Over the limit, a descriptor is worth more than a sure delivery of the refusal.
            await linger(connection.stream, 0.1 if self._open > self._limits.max_connections else _LINGER)
