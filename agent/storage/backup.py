"""A data folder as one file: a gzipped tar, whose checksum shows if it is whole. This blocks."""

import math
import shutil
import sqlite3
import tarfile
import tempfile
from contextlib import ExitStack, closing, suppress
from pathlib import Path
from typing import IO

from agent.errors import StorageUnavailable, UserError
from agent.settings import MIB
from agent.storage import migrations
from agent.storage.data_folder import DATABASE_FILE, TOKEN_FILE, WORKER_TOKEN_FILE, DataFolder
from agent.storage.sqlite import reading
from agent.storage.untrusted_folders import (
    MAX_DEPTH,
    Bounds,
    NotAnArchive,
    add_tree,
    remove_tree,
    sync,
    unpack,
)
from agent.storage.uploads import MARKS_FOLDER, Uploads

_UPLOADS = "uploads"
_PARTS = (
    TOKEN_FILE,
    WORKER_TOKEN_FILE,
    _UPLOADS,
    MARKS_FOLDER,
    DATABASE_FILE,
)  # the database is put in place last
_LEFT_FREE = 4 * MIB


def write_backup(data: DataFolder, uploads: Uploads) -> IO[bytes]:
    """Into a file with no name, which is left at its end."""
    try:
        with ExitStack() as on_failure, uploads.kept_in_place() as scratch:
            needed = 2 * sum(path.stat().st_size for path in data.path.glob(DATABASE_FILE + "*")) + _LEFT_FREE
            if shutil.disk_usage(data.path).free < needed:
                raise StorageUnavailable(
                    f"a backup needs {math.ceil(needed / MIB)} MiB free in the data folder"
                )
            # The database first: any source that it names has been uploaded by then.
            with reading(data.database) as reader:
                reader.copy_to(scratch / DATABASE_FILE)
            file = on_failure.enter_context(tempfile.TemporaryFile(dir=data.path))
            with tarfile.open(fileobj=file, mode="w:gz", compresslevel=1) as tar:
                tar.add(scratch / DATABASE_FILE, DATABASE_FILE)
                for name in TOKEN_FILE, WORKER_TOKEN_FILE, MARKS_FOLDER:
                    with suppress(FileNotFoundError):  # an option has given it, or nothing is unused
                        tar.add((data.path / name).resolve(), name)
                for folder in uploads.folders():
                    tar.add(folder, f"{_UPLOADS}/{folder.name}", recursive=False)
                    add_tree(tar, folder, f"{_UPLOADS}/{folder.name}/")
            file.flush()
            on_failure.pop_all()
            return file
    except (OSError, UserError) as error:
        raise StorageUnavailable(f"the backup cannot be made: {error}") from error


def restore(backup: Path, folder: Path) -> dict[str, int]:
    """Fill an empty folder, or leave it empty. Returns the number of rows in the main tables."""
    try:
        with backup.open("rb") as archive:
            _make_empty(folder)
            draft = folder / "restoring"
            try:
                unpack(archive, draft, Bounds(math.inf, math.inf, MAX_DEPTH + 2))
                counts = _check(draft, backup)
                for part in (draft / name for name in _PARTS if (draft / name).exists()):
                    part.chmod(0o700 if part.is_dir() else 0o600)
                    part.rename(folder / part.name)
            finally:
                remove_tree(draft)
        sync(folder)
    except NotAnArchive as error:
        raise UserError(f"{backup} is damaged, or is no backup: it is {error}") from error
    except OSError as error:
        raise UserError(f"cannot restore: {error.filename or folder}: {error.strerror}") from error
    return counts


def _make_empty(folder: Path) -> None:
    folder.mkdir(mode=0o700, parents=True, exist_ok=True)
    if any(entry.name != "lost+found" for entry in folder.iterdir()):  # which a new volume has
        raise UserError(f"{folder} is not empty. Give a new or empty folder as --data-dir.")
    with suppress(PermissionError):  # it is a volume of root's that others may write
        folder.chmod(0o700)


def _check(draft: Path, backup: Path) -> dict[str, int]:
    if not (draft / DATABASE_FILE).is_file():
        raise UserError(f"{backup} is no backup of slimfn's: it holds no {DATABASE_FILE}")
    try:
        with closing(sqlite3.connect(draft / DATABASE_FILE)) as database:
            migrations.statements_after(database.execute("PRAGMA user_version").fetchone()[0], str(backup))
            tables = "fns", "calls", "tokens"
            return {
                table: database.execute(f"SELECT COUNT(*) FROM {table}").fetchone()[0] for table in tables
            }
    except sqlite3.Error as error:
        raise UserError(f"the database in {backup} cannot be opened: {error}") from error
