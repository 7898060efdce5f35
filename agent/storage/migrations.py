"""The database's schema, as the steps that lead to it.

Step N takes version N-1 to version N. A step that has been released is never edited: add another.
"""

from agent.errors import UserError

STEPS: tuple[tuple[str, ...], ...] = (
    (
        "CREATE TABLE apps (id TEXT PRIMARY KEY, document TEXT NOT NULL)",
        "CREATE TABLE fns (id TEXT PRIMARY KEY, document TEXT NOT NULL)",
        "CREATE TABLE triggers (id TEXT PRIMARY KEY, document TEXT NOT NULL)",
    ),
    (
        "CREATE TABLE calls (id TEXT PRIMARY KEY, function_id TEXT NOT NULL, state TEXT NOT NULL,"
        " due DOUBLE PRECISION NOT NULL, size BIGINT NOT NULL, key TEXT, document TEXT NOT NULL)",
        "CREATE INDEX calls_in_line ON calls (state, function_id, due)",
        "CREATE INDEX calls_by_age ON calls (state, due) WHERE state = 'succeeded'",
        "CREATE UNIQUE INDEX calls_by_key ON calls (function_id, key) WHERE key IS NOT NULL",
        "CREATE TABLE requests (id TEXT PRIMARY KEY, data BLOB NOT NULL)",
        "CREATE TABLE results (id TEXT PRIMARY KEY, data BLOB NOT NULL)",
        "CREATE TABLE pieces (id TEXT, position INTEGER, data BLOB NOT NULL, PRIMARY KEY (id, position))",
        "CREATE TABLE occurrences (trigger_id TEXT PRIMARY KEY, source TEXT NOT NULL, last BIGINT NOT NULL)",
    ),
    (  # used only where several agents share the database
        "CREATE TABLE agents (id TEXT PRIMARY KEY, expires DOUBLE PRECISION NOT NULL,"
        " version BIGINT NOT NULL, document BLOB NOT NULL)",
        "CREATE TABLE roles (name TEXT PRIMARY KEY, holder TEXT NOT NULL, expires DOUBLE PRECISION NOT NULL)",
        "CREATE TABLE notes (name TEXT PRIMARY KEY, value TEXT NOT NULL)",
        "CREATE TABLE tallies (function_id TEXT, state TEXT, slot INTEGER, count BIGINT NOT NULL,"
        " size BIGINT NOT NULL, PRIMARY KEY (function_id, state, slot))",
        "CREATE TABLE archives (id TEXT, position INTEGER, used DOUBLE PRECISION NOT NULL,"
        " data BLOB NOT NULL, PRIMARY KEY (id, position))",
        "CREATE TABLE samples (at DOUBLE PRECISION PRIMARY KEY, document BLOB NOT NULL)",
    ),
    (
        "CREATE TABLE tokens (name TEXT PRIMARY KEY, document TEXT NOT NULL)",
        "CREATE TABLE damaged_calls (id TEXT, function_id TEXT, state TEXT, due DOUBLE PRECISION,"
        " size BIGINT, key TEXT, document TEXT, problem TEXT NOT NULL)",
        "CREATE TABLE damaged_records (origin TEXT NOT NULL, id TEXT, document TEXT)",
        "CREATE TABLE catalog_changes (mark TEXT PRIMARY KEY, previous TEXT NOT NULL,"
        " at DOUBLE PRECISION NOT NULL, ids TEXT NOT NULL)",
        # A function with no row here is at revision 1. The row is written at its next change.
        "CREATE TABLE revisions (id TEXT PRIMARY KEY, document TEXT NOT NULL)",
        "CREATE TABLE secrets (id TEXT PRIMARY KEY, document TEXT NOT NULL)",
    ),
)


def statements_after(version: int, database: str) -> list[str]:
    """What brings a schema of this version up to date."""
    if version > len(STEPS):
        raise UserError(
            f"{database} was written by a newer slimfn: its schema has version {version}, and this one"
            f" knows up to {len(STEPS)}. Upgrade slimfn, or use another --data-dir."
        )
    return [statement for step in STEPS[version:] for statement in step]
