"""Functions' source, as uploaded: one folder for each archive, named by its digest. This blocks."""

import errno
import gzip
import hashlib
import os
import re
import shutil
import tarfile
import tempfile
import time
import zlib
from collections.abc import Collection
from contextlib import suppress
from pathlib import Path, PurePosixPath
from typing import IO

from agent.errors import UserError

# An upload stands where an image's name would, so that Fn's objects and tools need no other field.
IMAGE_PREFIX = "slimfn-source:"

_DIGEST = re.compile("[0-9a-f]{32}")
_MAX_FILES = 100_000
_MAX_HEADER = 1 << 20


class Uploads:
    def __init__(self, root: Path, max_size: int) -> None:
        self._root = root
        self._max_size = max_size

    def folder_of(self, image: str) -> Path | None:
        """Where the upload of this name is kept; None if it is the name of a real image."""
        digest = image.removeprefix(IMAGE_PREFIX)
        return self._root / digest if digest != image and _DIGEST.fullmatch(digest) else None

    def scratch_file(self) -> IO[bytes]:
        self._root.mkdir(exist_ok=True)
        return tempfile.TemporaryFile(dir=self._root)

    def add(self, archive: IO[bytes], image: str = "") -> str:
        """Unpack a gzipped tar, and return the name by which a function can use it, unless it has one."""
        digest = hashlib.sha256()
        archive.seek(0)
        while block := archive.read(1 << 20):
            digest.update(block)
        archive.seek(0)
        folder = self.folder_of(image) or self._root / digest.hexdigest()[:32]
        if not folder.exists():
            with tempfile.TemporaryDirectory(dir=self._root) as scratch:
                draft = Path(scratch, "draft")
                self._unpack(archive, draft)
                with suppress(OSError):  # the same archive arrived twice at once
                    draft.rename(folder)
            _sync(self._root)
        os.utime(folder)
        return IMAGE_PREFIX + folder.name

    def sweep(self, in_use: Collection[str], spare_seconds: float) -> None:
        """Remove what no function has used for so long: a call may still be running in it."""
        wanted = set(map(self.folder_of, in_use))
        for folder in self._root.glob("*"):
            with suppress(OSError):
                if folder in wanted:
                    os.utime(folder)
                elif time.time() - folder.stat().st_mtime >= spare_seconds:
                    shutil.rmtree(folder)

    def _unpack(self, archive: IO[bytes], folder: Path) -> None:
        """By hand: tarfile's own guards are missing from the first releases of Python 3.11."""
        folder.mkdir()
        size = 0
        try:
            with tarfile.open(fileobj=archive, mode="r:gz", tarinfo=_BoundedHeader) as tar:
                for count, entry in enumerate(tar, 1):
                    size += entry.size
                    if count > _MAX_FILES or size > self._max_size:
                        bounds = f"{_MAX_FILES} files or {self._max_size} bytes (--max-body)"
                        raise UserError(f"the archive unpacks to more than {bounds}")
                    _extract(tar, entry, folder)
                assert tar.fileobj
                tar.fileobj.read(_MAX_HEADER)  # the padding, after which gzip verifies its checksum
        except (tarfile.TarError, gzip.BadGzipFile, zlib.error, EOFError, RecursionError) as error:
            raise UserError(f"the body is not a whole gzipped tar archive: {error}") from error
        for path in (*folder.rglob("*"), folder):
            _sync(path)


class _BoundedHeader(tarfile.TarInfo):
    # tarfile's hook for subclasses. Newer releases do not go through the public `frombuf`.
    def _proc_member(self, tar: tarfile.TarFile) -> tarfile.TarInfo:
        if self.size < 0 or (not self.isfile() and self.size > _MAX_HEADER):
            raise tarfile.ReadError("a header is too large")  # tarfile would read it into memory
        entry: tarfile.TarInfo = super()._proc_member(tar)  # type: ignore[misc]
        return entry


def _extract(tar: tarfile.TarFile, entry: tarfile.TarInfo, folder: Path) -> None:
    name, shown = PurePosixPath(entry.name), repr(entry.name[:200])
    if name.is_absolute() or ".." in name.parts:
        raise UserError(f"the archive's entry {shown} would be written outside the function's folder")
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


def _sync(path: Path) -> None:
    descriptor = os.open(path, os.O_RDONLY)
    try:
        os.fsync(descriptor)
    finally:
        os.close(descriptor)
