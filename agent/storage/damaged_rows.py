"""Rows that cannot be read. Each is kept whole and named, and the rest of the database is used."""

from dataclasses import dataclass

import msgspec

UNREADABLE = (msgspec.DecodeError, ValueError, TypeError, RecursionError)


@dataclass(frozen=True)
class Damage:
    table: str
    id: str
    problem: str

    @classmethod
    def of(cls, table: str, row_id: object, problem: object) -> "Damage":
        texts = (str(each)[:200].encode(errors="backslashreplace").decode() for each in (row_id, problem))
        return cls(table, *texts)

    def __str__(self) -> str:
        return f"the row {self.id} of the table {self.table} cannot be read ({self.problem})"
