"""What the agent needs of a database. The SQL that is sent through it keeps to what engines share."""

from collections.abc import Callable, Sequence
from typing import Any, Protocol, TypeVar

T = TypeVar("T")

Row = tuple[Any, ...]


class Transaction(Protocol):
    def execute(self, sql: str, parameters: Sequence[object] = (), /) -> list[Row]:
        """Run one statement, with `?` for each parameter. This blocks.

        A SELECT may end with FOR UPDATE and SKIP LOCKED, which a database with one writer ignores.
        """

    def require_space(self, size: int, /) -> None:
        """Raise `StorageUnavailable` if new work of this size would take the room that old work needs."""


class Snapshot(Transaction, Protocol):
    """For reading a database that agents may be using, and whose schema may be an older one."""

    version: int


class Database(Protocol):
    async def transact(self, work: Callable[[Transaction], T], *, durable: bool = True) -> T:
        """Run `work` off the event loop, all or nothing, and return once its changes are on disk.

        Cancellation waits for the outcome. `work` may be run again, so it changes nothing else.
        Unless `durable`, a power cut may undo it, if no durable transaction has followed.
        """
