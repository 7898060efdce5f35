"""Folders whose contents others chose: packing, unpacking and removing them. This blocks."""

import errno
import gzip
import os
import shutil
import subprocess
import tarfile
import zlib
from collections.abc import Iterator
from contextlib import suppress
from pathlib import Path, PurePosixPath
from typing import IO, NamedTuple

from agent.errors import UserError

MAX_DEPTH = 100  # much of the standard library walks a tree by recursion

_MAX_HEADER = 1 << 20


class Bounds(NamedTuple):
    files: float
    size: float
    depth: int = MAX_DEPTH


class NotAnArchive(UserError):
    pass


def add_tree(tar: tarfile.TarFile, folder: Path, prefix: str = "") -> None:
    """What `unpack` takes. Links, sockets and bytecode are only what running the code has left."""
    for path in _walk(folder):
        with suppress(FileNotFoundError):  # a running function has removed it
            tar.inodes.clear()  # type: ignore[attr-defined]  # or a file with two names would become a link
            tar.add(path, prefix + str(path.relative_to(folder)), recursive=False)


def unpack(archive: IO[bytes], folder: Path, bounds: Bounds) -> None:
    """A gzipped tar, into a new folder, durably. By hand: Python 3.11.0 lacks tarfile's own guards."""
    folder.mkdir()
    size = 0
    try:
        with tarfile.open(fileobj=archive, mode="r:gz", tarinfo=_BoundedHeader) as tar:
            for count, entry in enumerate(tar, 1):
                size += entry.size
                if count > bounds.files or size > bounds.size:
                    limits = f"{bounds.files} files or {bounds.size} bytes (--max-body)"
                    raise UserError(f"the archive unpacks to more than {limits}")
                _extract(tar, entry, folder, bounds.depth)
            assert tar.fileobj
            tar.fileobj.read(_MAX_HEADER)  # the padding, after which gzip verifies its checksum
    except (tarfile.TarError, gzip.BadGzipFile, zlib.error, EOFError, RecursionError) as error:
        raise NotAnArchive(f"not a whole gzipped tar archive: {error}") from error
    for path in (*folder.rglob("*"), folder):
        sync(path)


def remove_tree(folder: Path) -> None:
    """As much of it as can be removed, however deep it is."""
    try:
        shutil.rmtree(folder, ignore_errors=True)
    except RecursionError:
        with suppress(OSError):
            subprocess.run(["rm", "-rf", "--", folder], capture_output=True)


def sync(path: Path) -> None:
    descriptor = os.open(path, os.O_RDONLY)
    try:
        os.fsync(descriptor)
    finally:
        os.close(descriptor)


def _walk(folder: Path) -> Iterator[Path]:
    pending = [(folder, 1)]
    for parent, depth in pending:
        with suppress(FileNotFoundError), os.scandir(parent) as entries:
            for entry in entries:
                if entry.is_file(follow_symlinks=False):
                    yield Path(entry)
                elif entry.is_dir(follow_symlinks=False) and entry.name != "__pycache__":
                    yield Path(entry)
                    pending += [(Path(entry), depth + 1)] if depth < MAX_DEPTH else []


class _BoundedHeader(tarfile.TarInfo):
    # tarfile's hook for subclasses. Newer releases do not go through the public `frombuf`.
    def _proc_member(self, tar: tarfile.TarFile) -> tarfile.TarInfo:
        if self.size < 0 or (not self.isfile() and self.size > _MAX_HEADER):
            raise tarfile.ReadError("a header is too large")  # tarfile would read it into memory
        entry: tarfile.TarInfo = super()._proc_member(tar)  # type: ignore[misc]
        return entry


def _extract(tar: tarfile.TarFile, entry: tarfile.TarInfo, folder: Path, max_depth: int) -> None:
    name, shown = PurePosixPath(entry.name), repr(entry.name[:200])
    if name.is_absolute() or ".." in name.parts:
        raise UserError(f"the archive's entry {shown} would be written outside the function's folder")
    if len(name.parts) > max_depth:
        raise UserError(f"the archive's entry {shown} is beyond the limit on depth, {max_depth} levels")
    if not (entry.isfile() or entry.isdir()):
        raise UserError(f"the archive's entry {shown} is a link or a device; send files and folders only")
    path = folder / name
    try:
        (path if entry.isdir() else path.parent).mkdir(parents=True, exist_ok=True)
        if content := tar.extractfile(entry):
            with path.open("xb") as file:
                shutil.copyfileobj(content, file)
            path.chmod(0o755 if entry.mode & 0o100 else 0o644)
    except (FileExistsError, NotADirectoryError, IsADirectoryError) as error:
        raise UserError(f"the archive has two entries for {shown}") from error
    except (ValueError, OSError) as error:
        if isinstance(error, OSError) and error.errno != errno.ENAMETOOLONG:
            raise
        raise UserError(f"the archive's entry {shown} is not a valid file name") from error
