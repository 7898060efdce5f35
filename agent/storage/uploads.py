"""Functions' source, as uploaded: one folder for each archive, named by its digest. This blocks.

A folder is removed only if it has a mark: it was never deployed, or we saw its last revision go.
"""

import hashlib
import re
import tempfile
import threading
from collections.abc import Collection, Iterable, Iterator
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import IO

from agent.errors import UserError
from agent.storage.removal_marks import RemovalMarks
from agent.storage.untrusted_folders import Bounds, NotAnArchive, remove_tree, sync, unpack

# An upload stands where an image's name would, so that Fn's objects and tools need no other field.
IMAGE_PREFIX = "slimfn-source:"
MARKS_FOLDER = "unused-uploads"

_DIGEST = re.compile("[0-9a-f]{32}")
_DRAFT = "tmp"
_MAX_FILES = 100_000
_TIME_TO_DEPLOY = 24 * 60 * 60


class Uploads:
    def __init__(self, root: Path, max_size: int) -> None:
        self.root = root
        self._marks = RemovalMarks(root.with_name(MARKS_FOLDER))
        self._bounds = Bounds(_MAX_FILES, max_size)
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
        """Returns how many have no mark, though nothing names them."""
        for draft in self.root.glob(_DRAFT + "*"):
            remove_tree(draft)
        self._marks.load()
        self.keep(in_use)
        unmarked = (folder.name for folder in self.folders() if folder.name not in self._marks)
        return sum(IMAGE_PREFIX + digest not in in_use for digest in unmarked)

    def add(self, archive: IO[bytes], image: str = "") -> str:
        """Unpack a gzipped tar, and return the name by which a function can use it, unless it has one."""
        digest = hashlib.sha256()
        archive.seek(0)
        while block := archive.read(1 << 20):
            digest.update(block)
        archive.seek(0)
        folder = self.folder_of(image) or self.root / digest.hexdigest()[:32]
        with self._marking:
            if folder.name in self._marks:
                self._marks.add(folder.name, _TIME_TO_DEPLOY)
        if not folder.exists():
            with self._scratch_folder() as scratch:
                try:
                    unpack(archive, scratch / "draft", self._bounds)
                except NotAnArchive as error:
                    raise UserError(f"the body is {error}") from error
                with self._marking, suppress(OSError):  # the same archive arrived twice at once
                    (scratch / "draft").rename(folder)
                    if not image:
                        self._marks.add(folder.name, _TIME_TO_DEPLOY)
            sync(self.root)
        return IMAGE_PREFIX + folder.name

    def keep(self, images: Iterable[str]) -> None:
        """Before a function is stored with them."""
        with self._marking:
            for folder in filter(None, map(self.folder_of, images)):
                self._marks.discard(folder.name)

    def release(self, image: str, delay: float) -> None:
        """No revision uses it. It is due for removal after the delay, or at the next start."""
        with self._marking:
            self._marks.add(image.removeprefix(IMAGE_PREFIX), delay)

    def due(self) -> list[str]:
        return [IMAGE_PREFIX + digest for digest in self._marks.due() if _DIGEST.fullmatch(digest)]

    def remove(self, image: str) -> None:
        """Unless it has been wanted again since it was due."""
        digest = image.removeprefix(IMAGE_PREFIX)
        self.root.mkdir(exist_ok=True)
        with self._removing, self._scratch_folder() as scratch, self._marking:
            if self._marks.is_due(digest):
                # Out of its place first, or a crash could leave a part of it to be deployed again.
                with suppress(FileNotFoundError):
                    (self.root / digest).rename(scratch / digest)
                self._marks.discard(digest)

    @contextmanager
    def kept_in_place(self) -> Iterator[Path]:
        """No upload is removed during the block. It gets a scratch folder, as for a backup."""
        self.root.mkdir(exist_ok=True)
        with self._removing, self._scratch_folder() as scratch:
            yield scratch

    def folders(self) -> list[Path]:
        return [folder for folder in self.root.glob("*") if _DIGEST.fullmatch(folder.name)]

    @contextmanager
    def _scratch_folder(self) -> Iterator[Path]:
        scratch = Path(tempfile.mkdtemp(prefix=_DRAFT, dir=self.root))
        try:
            yield scratch
        finally:
            remove_tree(scratch)
