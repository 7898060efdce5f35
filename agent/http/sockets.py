"""Polling a socket's state without reading from it, and quick paths for sending and receiving."""

import os
import select
import socket
from contextlib import suppress

import trio

from agent.http.tls import TlsStream

_READ_HANGUP = getattr(select, "POLLRDHUP", 0)  # Linux only; it sees past unread data
_ON_A_SOCKET = (trio.SocketStream, TlsStream)
# Two minutes in all. macOS calls the first TCP_KEEPALIVE.
_PROBES = {"TCP_KEEPIDLE": 60, "TCP_KEEPALIVE": 60, "TCP_KEEPINTVL": 15, "TCP_KEEPCNT": 4}


def _poll(stream: trio.abc.Stream, events: int) -> int:
    if not isinstance(stream, _ON_A_SOCKET):
        return 0
    poll = select.poll()
    poll.register(stream.socket, events)
    return sum(found for _, found in poll.poll(0))


def is_readable(stream: trio.abc.Stream) -> bool:
    return bool(_poll(stream, select.POLLIN))


def is_reset(stream: trio.abc.Stream) -> bool:
    if isinstance(stream, TlsStream):  # no TLS client stops sending and still expects an answer
        return bool(_poll(stream, _READ_HANGUP)) or stream.has_ended()
    return bool(_poll(stream, 0) & (select.POLLERR | select.POLLHUP))


def peer_stopped_sending(stream: trio.abc.Stream) -> bool:
    """Whether it has half closed the connection. Under TLS that counts as a reset instead."""
    return isinstance(stream, trio.SocketStream) and bool(_poll(stream, _READ_HANGUP))


def peer_address(stream: trio.abc.Stream) -> str:
    if isinstance(stream, _ON_A_SOCKET):
        with suppress(OSError, LookupError):
            return str(stream.socket.getpeername()[0]).removeprefix("::ffff:")
    return ""


def probe_when_silent(stream: trio.abc.Stream) -> None:
    """Have the system find out if the peer has vanished, on a connection that may be idle for ever."""
    if isinstance(stream, _ON_A_SOCKET):
        with suppress(OSError):
            stream.socket.setsockopt(socket.SOL_SOCKET, socket.SO_KEEPALIVE, 1)
            for name, value in _PROBES.items():
                if hasattr(socket, name):
                    stream.socket.setsockopt(socket.IPPROTO_TCP, getattr(socket, name), value)


def send_nowait(stream: trio.abc.Stream, data: bytes) -> int:
    """Send what the socket takes at once, and return how much that was."""
    if isinstance(stream, trio.SocketStream):
        try:
            return os.write(stream.socket.fileno(), data)
        except OSError:
            return 0
    return stream.send_nowait(data) if isinstance(stream, TlsStream) else 0


async def receive_answer(stream: trio.abc.Stream, size: int) -> bytes:
    """Like `receive_some`, for data that cannot have come yet: it waits first, and saves a failing read."""
    if isinstance(stream, trio.SocketStream) and (descriptor := stream.socket.fileno()) >= 0:
        await trio.lowlevel.wait_readable(descriptor)
        try:
            return os.read(stream.socket.fileno(), size)
        except BlockingIOError:
            pass
        except OSError as error:
            raise trio.BrokenResourceError from error
    return bytes(await stream.receive_some(size))


async def linger(stream: trio.abc.Stream, seconds: float) -> None:
    """Closing over unread data sends a reset, which can destroy our response before it is read."""
    with trio.move_on_after(seconds), suppress(trio.BrokenResourceError):
        if isinstance(stream, trio.abc.HalfCloseableStream):
            await stream.send_eof()
        while await stream.receive_some():
            pass
