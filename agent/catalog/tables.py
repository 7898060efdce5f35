"""The catalog in the database: a table for each kind of record, and a JSON document for each record."""

from collections.abc import Collection
from dataclasses import dataclass, field

import msgspec

from agent.catalog.contents import Change, check_alone
from agent.errors import UserError
from agent.functions.model import App, Fn, Record, Revision, StoredSecret, Trigger
from agent.storage.damaged_rows import UNREADABLE, Damage
from agent.storage.database import Transaction

FN_TABLES: dict[type[Record], str] = {App: "apps", Fn: "fns", Trigger: "triggers"}
TABLES: dict[type[Record], str] = FN_TABLES | {Revision: "revisions", StoredSecret: "secrets"}


@dataclass
class Rows:
    """A damaged row is left where it is, so that mending it there is enough."""

    records: list[Record] = field(default_factory=list)  # the oldest first
    damaged: dict[str, Damage] = field(default_factory=dict)


def load(
    transaction: Transaction, ids: Collection[str] | None = None, tables: dict[type[Record], str] = TABLES
) -> Rows:
    """All of them, or from PostgreSQL only these."""
    rows, (condition, parameters) = Rows(), ("", []) if ids is None else ("WHERE id = ANY(?)", [list(ids)])
    for kind, table in tables.items():
        for row_id, document in transaction.execute(
            f"SELECT id, document FROM {table} {condition}", parameters
        ):
            try:
                if (record := msgspec.json.decode(document, type=kind)).id != row_id:
                    raise ValueError("its document has another id")
                check_alone(record)
                rows.records.append(record)
            except (UserError, *UNREADABLE) as error:
                rows.damaged[row_id] = Damage.of(table, row_id, error)
    rows.records.sort(key=lambda record: record.created_at)
    return rows


def save(transaction: Transaction, change: Change, damaged: Collection[str] = ()) -> None:
    for record in change.remove:
        transaction.execute(f"DELETE FROM {TABLES[type(record)]} WHERE id = ?", [record.id])
    for record in change.put:
        table = TABLES[type(record)]
        if record.id in damaged:
            keep = f"INSERT INTO damaged_records SELECT '{table}', id, document FROM {table} WHERE id = ?"
            transaction.execute(keep, [record.id])
        transaction.execute(
            f"INSERT INTO {table} (id, document) VALUES (?, ?)"
            " ON CONFLICT (id) DO UPDATE SET document = excluded.document",
            [record.id, msgspec.json.encode(record).decode()],
        )
