"""Connecting to the socket of a function, which controls the folder that it is in.

A function could point its socket's name at one that only the agent may use, such as Docker's. So
we follow links ourselves, at every connection, and connect to the very file that we checked.
"""

import os
import socket
import stat
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path

import trio

from fdk.wire import HANDSHAKE_SUFFIX

SOCKET_NAME = "lsnr.sock"

_MAX_LINKS = 4
_O_PATH = getattr(os, "O_PATH", 0)  # Linux only; elsewhere functions are processes, which nothing confines


class NotReady(Exception):
    """The socket may yet become usable."""


class NoSocket(NotReady):
    pass


class WrongMode(NotReady):
    pass


class IllegalSocket(Exception):
    """The socket breaks the contract, and waiting will not help."""


async def connect(folder: Path) -> trio.SocketStream:
    sock = trio.socket.socket(socket.AF_UNIX, socket.SOCK_STREAM)
    try:
        with _checked_address(folder) as address:
            await sock.connect(address)
        return trio.SocketStream(sock)
    except BaseException as error:
        sock.close()
        if isinstance(error, FileNotFoundError):
            raise NoSocket("no socket appeared at FN_LISTENER") from error
        if isinstance(error, OSError):
            raise NotReady(f"its socket accepts no connection ({error.strerror})") from error
        raise


def offers_handshake(folder: Path) -> bool:
    return os.path.lexists(folder / (SOCKET_NAME + HANDSHAKE_SUFFIX))


@contextmanager
def _checked_address(folder: Path) -> Iterator[str]:
    path = _follow_links(folder)
    if not _O_PATH:
        _check(path.lstat())
        yield str(path)
        return
    pinned = os.open(path, _O_PATH | os.O_NOFOLLOW)
    try:
        _check(os.fstat(pinned))
        yield f"/proc/self/fd/{pinned}"
    finally:
        os.close(pinned)


def _follow_links(folder: Path) -> Path:
    path = folder / SOCKET_NAME
    for _ in range(_MAX_LINKS):
        if not path.is_symlink():
            return path
        target = os.readlink(path)
        name = target.removeprefix("./")
        if "/" in name or name in ("", ".", ".."):
            raise IllegalSocket(
                f"FN_LISTENER is a link to {target!r}; a link may only name a socket in the same folder"
            )
        path = folder / name
    raise IllegalSocket("FN_LISTENER is a link that leads through too many others")


def _check(status: os.stat_result) -> None:
    if stat.S_ISLNK(status.st_mode):  # it appeared after we had looked for links
        raise NotReady("its socket was being put in place")
    if not stat.S_ISSOCK(status.st_mode):
        raise IllegalSocket("FN_LISTENER is not a socket")
    if status.st_mode & 0o666 != 0o666:
        raise WrongMode(f"its socket has mode {stat.S_IMODE(status.st_mode):04o}, and needs at least 0666")
