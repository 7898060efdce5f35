"""Uploaded source in the shared database, from where each agent unpacks its own copy. This blocks."""

import tarfile
import time
from functools import partial
from itertools import count
from pathlib import Path
from typing import IO

from agent.settings import MIB
from agent.storage.database import Transaction
from agent.storage.postgres_primitives import lock
from agent.storage.untrusted_folders import add_tree


def pack(folder: Path, file: IO[bytes]) -> None:
    with tarfile.open(fileobj=file, mode="w:gz", compresslevel=1) as tar:
        add_tree(tar, folder)


def store(image: str, file: IO[bytes], transaction: Transaction) -> None:
    lock(transaction, image)
    if transaction.execute("UPDATE archives SET used = ? WHERE id = ? RETURNING 1", [time.time(), image]):
        return
    file.seek(0)
    for position, data in enumerate(iter(partial(file.read, MIB), b"")):
        transaction.execute("INSERT INTO archives VALUES (?, ?, ?, ?)", [image, position, time.time(), data])


def fetch(image: str, file: IO[bytes], transaction: Transaction) -> bool:
    """Whether it is there."""
    file.seek(0)
    for position in count():
        if not (
            rows := transaction.execute(
                "SELECT data FROM archives WHERE id = ? AND position = ?", [image, position]
            )
        ):
            break
        file.write(rows[0][0])
    return file.tell() > 0


def sweep(in_use: list[str], spare_seconds: float, transaction: Transaction) -> None:
    transaction.execute(
        "DELETE FROM archives WHERE used < ? AND id <> ALL(?)", [time.time() - spare_seconds, in_use]
    )
