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
)


def statements_after(version: int, database: str) -> list[str]:
    """What brings a schema of this version up to date."""
    if version > len(STEPS):
        raise UserError(
            f"{database} was written by a newer slimfn: its schema has version {version}, and this one"
            f" knows up to {len(STEPS)}. Upgrade slimfn, or use another --data-dir."
        )
    return [statement for step in STEPS[version:] for statement in step]
