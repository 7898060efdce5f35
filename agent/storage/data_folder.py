"""The data folder, which one agent at a time owns."""

import fcntl
import hashlib
import os
import secrets
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from dataclasses import dataclass
from pathlib import Path

from agent.errors import UserError

DATABASE_FILE = "slimfn.db"
TOKEN_FILE = "token"
WORKER_TOKEN_FILE = "worker-token"
URL_FILE = "url"
CERTIFICATE_FILE = "certificate"


class FolderInUse(UserError):
    pass


@dataclass(frozen=True)
class DataFolder:
    path: Path
    agent_id: str  # marks our containers; the same in every run from this folder

    @property
    def virtualenvs(self) -> Path:
        return self.path / "virtualenvs"

    @property
    def includes(self) -> Path:
        return self.path / "includes"

    @property
    def written_files(self) -> Path:
        """Under --watch, replicas list here the files that they write."""
        return self.path / "written-files"

    @property
    def database(self) -> Path:
        return self.path / DATABASE_FILE

    @property
    def uploads(self) -> Path:
        return self.path / "uploads"

    @property
    def unused_images(self) -> Path:
        return self.path / "unused-images"

    @property
    def has_built_uploads(self) -> Path:
        """Exists once an image has been built from an upload."""
        return self.path / "has-built-uploads"

    @property
    def container_marker(self) -> Path:
        """Exists while containers of ours may, so that a start after a crash knows to look for them."""
        return self.path / "containers-running"

    def token(self) -> str:
        return read_or_create_secret(self.path / TOKEN_FILE)

    def worker_token(self) -> str:
        return read_or_create_secret(self.path / WORKER_TOKEN_FILE)

    @contextmanager
    def advertising(self, url: str, certificate: str | None = None) -> Iterator[None]:
        """Leave the agent's address, and what it shows under TLS, where the command line looks for them."""
        if certificate:
            write_private(self.path / CERTIFICATE_FILE, certificate + "\n")
        write_private(self.path / URL_FILE, url + "\n")
        try:
            yield
        finally:
            (self.path / URL_FILE).unlink(missing_ok=True)
            (self.path / CERTIFICATE_FILE).unlink(missing_ok=True)


@contextmanager
def claim(path: Path) -> Iterator[DataFolder]:
    with ExitStack() as stack:
        try:
            path.mkdir(mode=0o700, parents=True, exist_ok=True)
            path = path.resolve()
            lock = stack.enter_context((path / "lock").open("w"))
            fcntl.flock(lock, fcntl.LOCK_EX | fcntl.LOCK_NB)
            seed = read_or_create_secret(path / "id")
        except BlockingIOError as error:
            advice = "Stop it, or give this one its own with --data-dir."
            raise FolderInUse(f"another agent is using the data folder {path}. {advice}") from error
        except OSError as error:
            advice = "Choose another with --data-dir."
            raise UserError(f"cannot use the data folder {path}: {error.strerror}. {advice}") from error
        # With the path mixed in, an agent on a copy of the folder leaves the original's containers alone.
        yield DataFolder(path, hashlib.sha256(seed.encode() + bytes(path)).hexdigest()[:12])


def read_secret(path: Path) -> str:
    return path.read_text().strip() if path.exists() else ""


def read_or_create_secret(path: Path) -> str:
    if not (secret := read_secret(path)):
        secret = secrets.token_hex(24)
        write_private(path, secret + "\n")
    return secret


def write_private(path: Path, text: str) -> None:
    """Replace a file in one step, with one that only its owner can read."""
    draft = path.with_name(f"{path.name}.{os.getpid()}.new")
    with open(os.open(draft, os.O_WRONLY | os.O_CREAT | os.O_TRUNC, 0o600), "w") as file:
        file.write(text)
        file.flush()
        os.fsync(file.fileno())
    draft.replace(path)
