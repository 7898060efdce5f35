"""The function's container, which the kubelet starts and restarts. All that we see of it is a folder."""

import errno
import os
import socket
from contextlib import suppress
from pathlib import Path

import trio

from agent.dispatch.call import Call
from agent.replicas import fn_socket

_LOOK_INTERVAL = 0.02
_CHECK_INTERVAL = 0.25

_Identity = tuple[int, int]


class FunctionContainer:
    """One life of that container, from the moment that its socket appears."""

    ending = "ended"

    def __init__(self, name: str, folder: Path) -> None:
        self.name = name
        self.ended = trio.Event()
        self._folder = folder
        self._files: dict[str, _Identity] = {}

    async def wait_started(self) -> None:
        """With no deadline: its image may still be on its way, and the startup probe keeps that clock."""
        while _identity(self._folder / fn_socket.SOCKET_NAME) is None:  # noqa: ASYNC110
            await trio.sleep(_LOOK_INTERVAL)
        await self.record_files()

    async def record_files(self) -> None:
        self._files = await trio.to_thread.run_sync(_files_in, self._folder)

    async def clear_files(self) -> None:
        """The folder outlives the container, and most FDKs will not listen over an old socket."""
        await trio.to_thread.run_sync(_remove_unchanged, self._folder, self._files)

    def has_ended(self) -> bool:
        """As of this moment. An old answer would let its successor pass the startup probe while it loads."""
        path = self._folder / fn_socket.SOCKET_NAME
        if _identity(path) != self._files.get(path.name) or _is_abandoned(path):
            self.ended.set()
        return self.ended.is_set()

    async def watch(self) -> None:
        while not self.has_ended():  # noqa: ASYNC110
            await trio.sleep(_CHECK_INTERVAL)

    def kill(self) -> None:
        """We cannot, but the kubelet does once the liveness probe fails."""
        self.ended.set()

    def begin_call(self, call: Call) -> None:
        """Its output goes to the kubelet, so we have none to credit to a call."""

    def end_call(self, call: Call) -> None:
        pass


def _is_abandoned(path: Path) -> bool:
    """A datagram socket is refused if nobody is there, and else told that its type is wrong.

    So this makes no connection, which a busy function would leave in its backlog.
    """
    with socket.socket(socket.AF_UNIX, socket.SOCK_DGRAM) as probe:
        return probe.connect_ex(str(path)) in (errno.ECONNREFUSED, errno.ENOENT)


def _identity(path: Path) -> _Identity | None:
    """An inode's number is soon given out again, so it does not tell two files apart by itself."""
    try:
        status = path.lstat()
    except OSError:
        return None
    return status.st_ino, status.st_mtime_ns


def _files_in(folder: Path) -> dict[str, _Identity]:
    return {name: found for name in os.listdir(folder) if (found := _identity(folder / name))}


def _remove_unchanged(folder: Path, files: dict[str, _Identity]) -> None:
    """The others are its successor's."""
    for name, identity in files.items():
        if _identity(folder / name) == identity:
            with suppress(OSError):
                (folder / name).unlink()
