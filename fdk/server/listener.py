"""The socket on which the agent calls."""

from __future__ import annotations

import os
import socket
import stat
from contextlib import chdir, nullcontext, suppress

from fdk import wire

_EXAMPLE = "unix:/tmp/function.sock"
_PORTABLE_PATH_LENGTH = 103  # the most that macOS binds


class ListenError(Exception):
    """There is nowhere to listen. The message says why."""


class Listener:
    """A listening socket and the files that stand for it."""

    def __init__(self, sock: socket.socket) -> None:
        self.socket = sock
        self._files: list[str] = []

    def claim(self, path: str) -> str:
        """Clear what a killed process left at `path`, and remove the path again at exit."""
        with suppress(FileNotFoundError):
            status = os.lstat(path)
            if stat.S_ISREG(status.st_mode) and status.st_size:
                raise ListenError(f"{path} is a file with data in it; move it, or change FN_LISTENER")
            os.unlink(path)
        self._files.append(path)
        return path

    def remove_files(self) -> None:
        for path in self._files:
            with suppress(OSError):
                os.unlink(path)


def extensions_enabled() -> bool:
    return os.environ.get(wire.EXTENSIONS_VARIABLE) in ("1", wire.WITHOUT_LINE_TAGS)


def line_tags_enabled() -> bool:
    return os.environ.get(wire.EXTENSIONS_VARIABLE) == "1"


def from_environment() -> Listener:
    protocol = os.environ.get("FN_FORMAT")
    if protocol and protocol != "http-stream":
        raise ListenError(f"FN_FORMAT is {protocol!r}; set it to http-stream, the only format there is")
    address = os.environ.get("FN_LISTENER")
    if not address:
        raise ListenError(
            f"FN_LISTENER is not set; use `slimfn serve`, or set it to a socket like {_EXAMPLE}"
        )
    if not address.startswith("unix:"):
        raise ListenError(f"FN_LISTENER is {address!r}; it must start with unix:, as in {_EXAMPLE}")
    return on_path(address.removeprefix("unix:"))


def on_path(path: str) -> Listener:
    if not os.path.basename(path):
        raise ListenError(f"FN_LISTENER names no file; give the socket's path, as in {_EXAMPLE}")
    if (length := len(os.fsencode(path))) > wire.MAX_SOCKET_PATH:
        raise ListenError(
            f"the path in FN_LISTENER is {length} bytes long, and a socket's can be"
            f" {wire.MAX_SOCKET_PATH} at most; choose a shorter one"
        )
    listener = Listener(socket.socket(socket.AF_UNIX))
    try:
        _publish(listener, os.path.abspath(path))
    except (OSError, ListenError) as error:
        listener.socket.close()
        listener.remove_files()
        if isinstance(error, ListenError):
            raise
        raise ListenError(
            f"cannot listen on {path}: {error.strerror or error}; FN_LISTENER needs a writable folder"
        ) from error
    return listener


def on_port(port: int) -> Listener:
    try:
        sock = socket.create_server(("127.0.0.1", port))
    except OSError as error:
        raise ListenError(f"cannot listen on port {port}: {error.strerror}; choose another") from error
    sock.setsockopt(socket.IPPROTO_TCP, socket.TCP_NODELAY, 1)
    return Listener(sock)


def _publish(listener: Listener, path: str) -> None:
    # The agent connects the moment the name appears, so the socket gets ready under another name.
    listener.claim(path)
    bound = listener.claim(path + ".s")
    folder, name = os.path.split(bound)
    too_long = len(os.fsencode(bound)) > _PORTABLE_PATH_LENGTH
    with chdir(folder) if too_long else nullcontext():
        listener.socket.bind(name if too_long else bound)
    os.chmod(bound, 0o666)
    listener.socket.listen(socket.SOMAXCONN)  # with `concurrency`, many connections may come at once
    listener.socket.setblocking(True)
    marker = listener.claim(path + wire.HANDSHAKE_SUFFIX)
    if extensions_enabled():
        open(marker, "xb").close()
    os.symlink(name, path)  # Fn follows only a relative link within the folder
