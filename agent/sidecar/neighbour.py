"""The function's container, which the kubelet starts and restarts. All that we see of it is a folder."""

import os
from contextlib import suppress
from pathlib import Path

import trio

from agent.replicas import fn_socket

_LOOK_INTERVAL = 0.02
_CHECK_INTERVAL = 0.5

_Identity = tuple[int, int]


class Neighbour:
    """One life of that container, from the moment that its socket appears."""

    ending = "ended"

    def __init__(self, name: str, folder: Path) -> None:
        self.name = name
        self.ended = trio.Event()
        self._folder = folder
        self._files: dict[str, _Identity] = {}
        self._in_call = False

    async def wait_started(self) -> None:
        """With no deadline: its image may still be on its way, and the startup probe keeps that clock."""
        while _identity(self._folder / fn_socket.SOCKET_NAME) is None:  # noqa: ASYNC110
            await trio.sleep(_LOOK_INTERVAL)
        await self.note_files()

    async def note_files(self) -> None:
        self._files = await trio.to_thread.run_sync(_files_in, self._folder)

    async def clear_files(self) -> None:
        """The folder outlives the container, and most FDKs will not listen over an old socket."""
        await trio.to_thread.run_sync(_remove_unchanged, self._folder, self._files)

    async def watch(self) -> None:
        while True:
            await trio.sleep(_CHECK_INTERVAL)
            socket = _identity(self._folder / fn_socket.SOCKET_NAME)
            # A busy function may accept nothing, and our connections would fill its backlog.
            if socket != self._files.get(fn_socket.SOCKET_NAME) or not (
                self._in_call or await self._listens()
            ):
                return self.ended.set()

    def kill(self) -> None:
        """We cannot, but the kubelet does once the liveness probe fails."""
        self.ended.set()

    def begin_call(self, call_id: str) -> None:
        self._in_call = True

    def end_call(self) -> None:
        self._in_call = False

    async def _listens(self) -> bool:
        try:
            await (await fn_socket.connect(self._folder)).aclose()
        except (fn_socket.NotReady, fn_socket.IllegalSocket) as error:
            return isinstance(error.__cause__, BlockingIOError)
        return True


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
