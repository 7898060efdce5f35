"""A private folder for the agent's run, and within it one for each instance's socket."""

import shutil
import tempfile
from collections.abc import AsyncIterator, Iterator
from contextlib import asynccontextmanager, contextmanager
from pathlib import Path
from secrets import token_hex

import trio

from agent.errors import UserError

# macOS allows a socket's path 103 bytes. Our two folders and an FDK's longest file name need the rest.
_MAX_PARENT = 45


@contextmanager
def socket_root(parent: Path | None, agent_id: str) -> Iterator[Path]:
    if parent is None:
        parent = Path(tempfile.gettempdir())
        if len(bytes(parent)) > _MAX_PARENT:
            parent = Path("/tmp")
    elif len(bytes(parent := parent.absolute())) > _MAX_PARENT:
        raise UserError(f"--socket-dir {parent} is too long to hold sockets; it may have {_MAX_PARENT} bytes")
    prefix = f"slimfn-{agent_id[:8]}-"
    try:
        parent.mkdir(parents=True, exist_ok=True)
        for leftover in parent.glob(prefix + "*"):
            shutil.rmtree(leftover, ignore_errors=True)
        root = Path(tempfile.mkdtemp(prefix=prefix, dir=parent))
    except OSError as error:
        raise UserError(f"cannot keep sockets in {parent}: {error.strerror}. Set --socket-dir.") from error
    try:
        yield root
    finally:
        shutil.rmtree(root, ignore_errors=True)


@asynccontextmanager
async def socket_folder(root: Path) -> AsyncIterator[Path]:
    folder = root / token_hex(4)
    folder.mkdir(parents=True)
    folder.chmod(0o777)  # a container runs as another user; the root keeps this machine's users out
    try:
        yield folder
    finally:
        with trio.CancelScope(shield=True):
            await trio.to_thread.run_sync(lambda: shutil.rmtree(folder, ignore_errors=True))
