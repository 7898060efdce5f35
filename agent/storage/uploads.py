"""Functions' source, as uploaded: one folder for each archive, named by its digest. This blocks.

That no function names a folder is no reason to remove it: the database may be missing, or an old
copy. A folder goes only if it has a mark, which it gets when we see its last function leave it.
"""

import hashlib
import re
import tempfile
import threading
import time
from collections.abc import Collection, Iterable, Iterator
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import IO

from agent.errors import UserError
from agent.storage.untrusted_folders import Bounds, NotAnArchive, remove_tree, sync, unpack

# An upload stands where an image's name would, so that Fn's objects and tools need no other field.
IMAGE_PREFIX = "slimfn-source:"
MARKS_FOLDER = "unused-uploads"

_DIGEST = re.compile("[0-9a-f]{32}")
_DRAFT = "tmp"
_MAX_FILES = 100_000


class Uploads:
    def __init__(self, root: Path, max_size: int) -> None:
        self.root = root
        self._marks = root.with_name(MARKS_FOLDER)
        self._bounds = Bounds(_MAX_FILES, max_size)
        self._unused: dict[str, float] = {}  # the digests that have a mark, and since when; the oldest first
        self._marking = threading.Lock()
        self._removing = threading.Lock()

    def folder_of(self, image: str) -> Path | None:
        """Where the upload of this name is kept; None if it is the name of a real image."""
        digest = image.removeprefix(IMAGE_PREFIX)
        return self.root / digest if digest != image and _DIGEST.fullmatch(digest) else None

    def scratch_file(self) -> IO[bytes]:
        self.root.mkdir(exist_ok=True)
        return tempfile.TemporaryFile(dir=self.root)

    def open(self, in_use: Collection[str]) -> int:
        """Remove what the last run had no more use for. Returns how many of the rest nothing names."""
        for draft in self.root.glob(_DRAFT + "*"):
            remove_tree(draft)
        self._unused = dict.fromkeys((mark.name for mark in self._marks.glob("?" * 32)), 0) | self._unused
        self.keep(in_use)
        self.release([], 0)
        return sum(IMAGE_PREFIX + folder.name not in in_use for folder in self.folders())

    def add(self, archive: IO[bytes], image: str = "") -> str:
        """Unpack a gzipped tar, and return the name by which a function can use it, unless it has one."""
        digest = hashlib.sha256()
        archive.seek(0)
        while block := archive.read(1 << 20):
            digest.update(block)
        archive.seek(0)
        folder = self.folder_of(image) or self.root / digest.hexdigest()[:32]
        with self._marking:
            if folder.name in self._unused:
                self._mark(folder.name)  # so that it lasts until it is deployed
        if not folder.exists():
            with self._scratch_folder() as scratch:
                try:
                    unpack(archive, scratch / "draft", self._bounds)
                except NotAnArchive as error:
                    raise UserError(f"the body is {error}") from error
                with self._marking, suppress(OSError):  # the same archive arrived twice at once
                    (scratch / "draft").rename(folder)
                    if not image:
                        self._mark(folder.name)
            sync(self.root)
        return IMAGE_PREFIX + folder.name

    def keep(self, images: Iterable[str]) -> None:
        """Before a function is stored with them."""
        with self._marking:
            for digest in {image.removeprefix(IMAGE_PREFIX) for image in images} & self._unused.keys():
                del self._unused[digest]
                with suppress(OSError):
                    (self._marks / digest).unlink()
                    sync(self._marks)

    def release(self, images: Iterable[str], spare_seconds: float) -> None:
        """No function uses these any longer. Those that have been unused for so long are removed."""
        with self._marking:
            for image in images:
                self._mark(image.removeprefix(IMAGE_PREFIX))
            if self._removing.acquire(blocking=False):
                try:
                    self._remove_unused(time.monotonic() - spare_seconds)
                finally:
                    self._removing.release()

    @contextmanager
    def kept_in_place(self) -> Iterator[Path]:
        """No upload is removed during the block. It gets a scratch folder, as for a backup."""
        self.root.mkdir(exist_ok=True)
        with self._removing, self._scratch_folder() as scratch:
            yield scratch

    def folders(self) -> list[Path]:
        return [folder for folder in self.root.glob("*") if _DIGEST.fullmatch(folder.name)]

    def _mark(self, digest: str) -> None:
        self._unused.pop(digest, None)
        self._unused[digest] = time.monotonic()
        with suppress(OSError):  # then it is merely kept, if we stop first
            self._marks.mkdir(exist_ok=True)
            (self._marks / digest).touch()

    def _remove_unused(self, before: float) -> None:
        while self._unused and self._unused[digest := next(iter(self._unused))] <= before:
            del self._unused[digest]
            with suppress(OSError):
                # Out of its place first, or a crash could leave a part of it to be deployed again.
                with self._scratch_folder() as scratch, suppress(FileNotFoundError):
                    (self.root / digest).rename(scratch / digest)
                (self._marks / digest).unlink()

    @contextmanager
    def _scratch_folder(self) -> Iterator[Path]:
        scratch = Path(tempfile.mkdtemp(prefix=_DRAFT, dir=self.root))
        try:
            yield scratch
        finally:
            remove_tree(scratch)
