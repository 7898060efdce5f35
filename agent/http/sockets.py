"""Polling a socket's state without reading from it, and quick paths for sending and receiving."""

import os
import select
from contextlib import suppress

import trio

from agent.http.tls import TlsStream

_READ_HANGUP = getattr(select, "POLLRDHUP", 0)  # Linux only; it sees past unread data
_ON_A_SOCKET = (trio.SocketStream, TlsStream)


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
