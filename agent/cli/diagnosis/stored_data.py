"""Which of the database's rows cannot be read. This blocks, and changes nothing."""

from collections.abc import Iterator
from contextlib import AbstractContextManager
from itertools import islice

from agent.catalog import tables
from agent.cli.diagnosis.findings import Finding
from agent.errors import UserError
from agent.queue.rows import find_damage
from agent.settings import Settings
from agent.storage import tokens
from agent.storage.damaged_rows import Damage
from agent.storage.data_folder import DATABASE_FILE
from agent.storage.database import Snapshot
from agent.storage.postgres_primitives import reading_shared
from agent.storage.sqlite import reading

_SUBJECT = "stored data"
_MOST_NAMED = 100


def examine_stored_data(settings: Settings) -> list[Finding]:
    path = settings.data_dir / DATABASE_FILE
    opened: AbstractContextManager[Snapshot]
    try:
        if settings.db:
            opened = reading_shared(settings.db)
        elif path.is_file():
            opened = reading(path)
        elif any(settings.data_dir.glob("uploads/*")):
            return [
                Finding(
                    "warn", _SUBJECT, f"there is deployed source, but no {path}. Put it back, or give --db."
                )
            ]
        else:
            return [Finding("skip", _SUBJECT)]
        with opened as database:
            problems = list(islice(_problems(database), _MOST_NAMED))
    except UserError as error:
        return [Finding("FAIL", _SUBJECT, str(error))]
    findings = [Finding("warn", _SUBJECT, problem) for problem in problems]
    return findings or [Finding("ok", _SUBJECT, "every row can be read")]


def _problems(database: Snapshot) -> Iterator[str]:
    if database.version >= 3:
        present = tables.TABLES if database.version >= 4 else tables.FN_TABLES
        for damage in tables.load(database, tables=present).damaged.values():
            yield f"{damage}. Mend it, or deploy it again."
        for damage in find_damage(database):
            yield f"{damage}. The agent sets it aside when it comes to it."
    if database.version >= 4:
        for damage in tokens.load(database)[1]:
            yield f"{damage}. Revoke that token, and make it again."
        for call_id, problem in database.execute("SELECT id, problem FROM damaged_calls"):
            yield f"{Damage.of('calls', call_id, problem)}. It is set aside, in the table damaged_calls."
