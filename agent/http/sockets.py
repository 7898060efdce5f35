"""Questions to ask a connected socket without waiting, and without taking its data."""

import os
import select
from contextlib import suppress

import trio

_READ_HANGUP = getattr(select, "POLLRDHUP", 0)  # Linux only; it sees past unread data


def _poll(stream: trio.abc.Stream, events: int) -> int:
    if not isinstance(stream, trio.SocketStream):
        return 0
    poll = select.poll()
    poll.register(stream.socket, events)
    return sum(found for _, found in poll.poll(0))


def is_readable(stream: trio.abc.Stream) -> bool:
    return bool(_poll(stream, select.POLLIN))


def is_reset(stream: trio.abc.Stream) -> bool:
    return bool(_poll(stream, 0) & (select.POLLERR | select.POLLHUP))


def peer_stopped_sending(stream: trio.abc.Stream) -> bool:
    return bool(_poll(stream, _READ_HANGUP))


def peer_address(stream: trio.abc.Stream) -> str:
    if isinstance(stream, trio.SocketStream):
        with suppress(OSError, LookupError):
            return str(stream.socket.getpeername()[0]).removeprefix("::ffff:")
    return ""


def send_nowait(stream: trio.abc.Stream, data: bytes) -> int:
    """Send what the socket takes at once, and return how much that was."""
    if isinstance(stream, trio.SocketStream):
        with suppress(OSError):
            return os.write(stream.socket.fileno(), data)
    return 0
