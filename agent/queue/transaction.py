"""Reading and changing the queue's tables within one transaction. This blocks.

Changes are gathered and written with one statement for each table. Every statement hands the
interpreter's lock to the event loop and has to win it back, which costs more than the rows do.
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import TypeVar

import msgspec
from msgspec.structs import replace

from agent.queue.lifecycle import Record, State
from agent.queue.payloads import StoredRequest
from agent.queue.rows import COLUMNS, INVALID_ROWS, record_in, request_in
from agent.storage.damaged_rows import UNREADABLE, Damage
from agent.storage.database import Row, Transaction

T = TypeVar("T")

_PARAMETERS = 900  # older SQLite takes fewer than 1,000 in a statement
_SELECT = f"SELECT {COLUMNS} FROM calls WHERE"


@dataclass(slots=True)
class RecordChange:
    """One record's change. It is new if there is no `old`, and removed if there is no `new`."""

    old: Record | None
    new: Record | None
    request: bytes | None = None
    result: bytes | None = None
    by_its_agent: bool = False  # the one that had claimed it, which needs no telling


class QueueTransaction:
    def __init__(self, transaction: Transaction, *, read_only: bool = False) -> None:
        self._read_only = read_only
        self.transaction = transaction
        self.changes: dict[str, RecordChange] = {}
        self.set_aside: list[tuple[Damage, Row]] = []  # each with its function id, state and size

    # Reading sees the tables as they were before this transaction's changes. Unless it is read-only,
    # the records that it reads are its own until the commit, and `earliest` leaves out another agent's.
    # A call that cannot be read is set aside at once, and seems not to be there.

    def find(self, ids: Sequence[str]) -> dict[str, Record]:
        rows = self._among(f"{_SELECT} id IN", ids, self._locking("ORDER BY id FOR UPDATE"))
        return {record.id: record for record in self._readable(rows)}

    def by_key(self, function_id: str, key: str) -> Record | None:
        return next(iter(self._records("function_id = ? AND key = ?", function_id, key)), None)

    def by_short_id(self, start: str) -> Record | None:
        return next(
            iter(self._records("id BETWEEN ? AND ?", f"{start}-{'0' * 12}", f"{start}-{'f' * 12}")), None
        )

    def earliest(
        self, function_id: str, state: State, most: int, after: float = -1, until: float = 1e18
    ) -> list[Record]:
        """The earliest due first."""
        condition = (
            "state = ? AND function_id = ? AND due > ? AND due <= ?"
            f" ORDER BY due LIMIT ? {self._locking('FOR UPDATE SKIP LOCKED')}"
        )
        return self._records(condition, state.value, function_id, after, until, most)

    def count_running(self, ids: Sequence[str]) -> int:
        """With the state in its condition, the query would walk the index of states."""
        rows = self._among("SELECT COUNT(CASE WHEN state = 'running' THEN 1 END) FROM calls WHERE id IN", ids)
        return sum(count for (count,) in rows)

    def oldest_successes(self, most: int) -> list[Record]:
        return self._records("state = 'succeeded' ORDER BY due LIMIT ? FOR UPDATE SKIP LOCKED", most)

    def set_invalid_aside(self) -> None:
        self._readable(self.transaction.execute(f"{_SELECT} {INVALID_ROWS}"))

    def requests(self, records: Sequence[Record]) -> dict[str, StoredRequest]:
        """Call it before these records are changed."""
        ids = [record.id for record in records if record.state is not State.SUCCEEDED]
        stored: dict[str, bytes] = dict(self._among("SELECT id, data FROM requests WHERE id IN", ids))
        requests = {}
        for call_id in ids:
            try:
                requests[call_id] = request_in(stored.get(call_id))
            except UNREADABLE as error:
                # In a look, the call may have succeeded since its record was read.
                if call_id in stored or not self._read_only:
                    self._move_aside(call_id, error)
        return requests

    def result(self, call_id: str) -> bytes | None:
        rows = self.transaction.execute("SELECT data FROM results WHERE id = ?", [call_id])
        return bytes(rows[0][0]) if rows else None

    # Writing

    def add(self, record: Record, request: bytes) -> None:
        self.changes[record.id] = RecordChange(None, record, request=request)

    def advance(
        self, record: Record, step: Callable[[Record], Record], result: bytes | None = None
    ) -> Record:
        """Take a step from the record's latest version. If that finishes it, `result` is kept."""
        change = self.changes.get(record.id) or RecordChange(record, record)
        assert change.new
        if (new := step(change.new)) is not change.new:
            if new.state in (State.SUCCEEDED, State.DEAD):
                new, change.result = replace(new, result_size=len(result or b"")), result
            change.new, self.changes[record.id] = new, change
        return new

    def remove(self, record: Record) -> None:
        self.changes[record.id] = RecordChange(record, None)

    def write(self) -> None:
        changes = self.changes.items()
        spent = [key for key, m in changes if m.old and (not m.new or m.new.state is State.SUCCEEDED)]
        self._among("DELETE FROM requests WHERE id IN", spent)
        self._among(
            "DELETE FROM results WHERE id IN", [key for key, m in changes if m.old and m.old.result_size]
        )
        self._among("DELETE FROM calls WHERE id IN", [key for key, m in changes if not m.new])
        self._insert("requests", [(key, m.request) for key, m in changes if m.request])
        self._insert("results", [(key, m.result) for key, m in changes if m.result])
        self._insert(
            "calls",
            [_row(m.new) for _, m in changes if m.new],
            "ON CONFLICT (id) DO UPDATE SET state = excluded.state, due = excluded.due,"
            " size = excluded.size, document = excluded.document",
        )

    def _records(self, condition: str, *parameters: object) -> list[Record]:
        while True:  # those behind a damaged one take its place
            known = len(self.set_aside)
            records = self._readable(self.transaction.execute(f"{_SELECT} {condition}", parameters))
            if len(self.set_aside) == known:
                return records

    def _readable(self, rows: list[Row]) -> list[Record]:
        records = []
        for row in rows:
            try:
                records.append(record_in(row))
            except UNREADABLE as error:
                self._move_aside(row[0], error)
        return records

    def _move_aside(self, call_id: object, error: Exception) -> None:
        """Its request, body and result stay where they are."""
        damage, execute = Damage.of("calls", call_id, error), self.transaction.execute
        where, key = _naming(call_id)
        if rows := execute(f"SELECT function_id, state, size FROM calls WHERE {where} FOR UPDATE", key):
            copy = f"INSERT INTO damaged_calls SELECT *, CAST(? AS TEXT) FROM calls WHERE {where}"
            execute(copy, [damage.problem, *key])
            execute(f"DELETE FROM calls WHERE {where}", key)
            self.set_aside += [(damage, row) for row in rows]

    def _locking(self, clause: str) -> str:
        return "" if self._read_only else clause

    def _among(self, sql: str, ids: Sequence[str], ending: str = "") -> list[Row]:
        return [
            row
            for part in _parts(ids, _PARAMETERS)
            for row in self.transaction.execute(f"{sql} {_placeholders(len(part))} {ending}", part)
        ]

    def _insert(self, table: str, rows: Sequence[Row], ending: str = "") -> None:
        for part in _parts(rows, _PARAMETERS // len(rows[0])) if rows else ():
            placeholders = ",".join([_placeholders(len(part[0]))] * len(part))
            values = [value for row in part for value in row]
            self.transaction.execute(f"INSERT INTO {table} VALUES {placeholders} {ending}", values)


def _naming(call_id: object) -> tuple[str, list[object]]:
    """A condition for the row of this id. In SQLite a damaged one may be NULL, or no UTF-8."""
    if isinstance(call_id, str) and not call_id.isascii() and not call_id.isprintable():
        return "id = CAST(? AS TEXT)", [call_id.encode(errors="surrogateescape")]
    return ("id IS NULL", []) if call_id is None else ("id = ?", [call_id])


def _row(record: Record) -> Row:
    document = msgspec.json.encode(record).decode()
    return record.id, record.function_id, str(record.state), record.due, record.size, record.key, document


def _parts(items: Sequence[T], size: int) -> list[Sequence[T]]:
    return [items[start : start + size] for start in range(0, len(items), size)]


def _placeholders(count: int) -> str:
    return f"({','.join('?' * count)})"
