"""A private folder for the agent's run, and within it one for each instance's socket."""

import os
import stat
import tempfile
from collections.abc import AsyncIterator, Iterator
from contextlib import asynccontextmanager, contextmanager, suppress
from pathlib import Path
from secrets import token_hex

import trio

from agent.errors import UserError
from agent.storage.untrusted_folders import remove_tree

# macOS allows a socket's path 103 bytes. Our two folders and an FDK's longest file name need the rest.
_MAX_PARENT = 45


class SocketRoot:
    """Its mode is all that keeps this machine's other users from calling replicas."""

    def __init__(self, parent: Path, prefix: str) -> None:
        self.parent = parent
        self._prefix = prefix
        self._path: Path | None = None

    def path(self) -> Path:
        """A cleaner of temporary files may remove it, and another user may then take its name."""
        try:
            self.parent.mkdir(parents=True, exist_ok=True)
            if self._path:
                with suppress(FileExistsError):
                    self._path.mkdir(mode=0o700)
            if not (self._path and _is_ours_alone(self._path)):
                self._path = Path(tempfile.mkdtemp(prefix=self._prefix, dir=self.parent))
        except OSError as error:
            advice = "Set --socket-dir."
            raise UserError(f"cannot keep sockets in {self.parent}: {error.strerror}. {advice}") from error
        return self._path

    def remove(self) -> None:
        """Also what an earlier run has left."""
        with suppress(OSError):
            for folder in filter(_is_ours, self.parent.glob(self._prefix + "*")):
                remove_tree(folder)


@contextmanager
def socket_root(parent: Path | None, agent_id: str) -> Iterator[SocketRoot]:
    if parent is None:
        parent = Path(tempfile.gettempdir())
        if len(bytes(parent)) > _MAX_PARENT:
            parent = Path("/tmp")
    elif len(bytes(parent := parent.absolute())) > _MAX_PARENT:
        raise UserError(f"--socket-dir {parent} is too long to hold sockets; it may have {_MAX_PARENT} bytes")
    root = SocketRoot(parent, f"slimfn-{agent_id[:8]}-")
    root.remove()
    root.path()
    try:
        yield root
    finally:
        root.remove()


@asynccontextmanager
async def socket_folder(root: SocketRoot) -> AsyncIterator[Path]:
    folder = root.path() / token_hex(4)
    folder.mkdir()
    folder.chmod(0o777)  # a container runs as another user
    try:
        yield folder
    finally:
        with trio.CancelScope(shield=True):
            await trio.to_thread.run_sync(remove_tree, folder)


def _is_ours(folder: Path) -> bool:
    status = folder.lstat()
    return stat.S_ISDIR(status.st_mode) and status.st_uid == os.geteuid()


def _is_ours_alone(folder: Path) -> bool:
    return _is_ours(folder) and not folder.lstat().st_mode & 0o077
