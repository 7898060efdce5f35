"""The catalog in the database: a table for each kind of record, and a JSON document for each record."""

import msgspec

from agent.catalog.contents import Change, Contents
from agent.functions.model import App, Fn, Record, Trigger
from agent.storage.database import Transaction

_TABLES: dict[type[Record], str] = {App: "apps", Fn: "fns", Trigger: "triggers"}


def load(transaction: Transaction) -> Contents:
    records = [
        msgspec.json.decode(document, type=kind)
        for kind, table in _TABLES.items()
        for (document,) in transaction.execute(f"SELECT document FROM {table}")
    ]
    return Contents.of(sorted(records, key=lambda record: record.created_at))


def save(transaction: Transaction, change: Change) -> None:
    for record in change.remove:
        transaction.execute(f"DELETE FROM {_TABLES[type(record)]} WHERE id = ?", [record.id])
    for record in change.put:
        transaction.execute(
            f"INSERT INTO {_TABLES[type(record)]} (id, document) VALUES (?, ?)"
            " ON CONFLICT (id) DO UPDATE SET document = excluded.document",
            [record.id, msgspec.json.encode(record).decode()],
        )
