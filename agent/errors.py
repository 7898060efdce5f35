"""The exceptions for expected failures, whose messages name the cause and the fix."""

from collections.abc import Iterable
from difflib import get_close_matches


class UserError(Exception):
    """An expected failure. Its message is one line that names the cause and, if known, the fix."""


class NotFound(UserError):
    pass


class Conflict(UserError):
    pass


class StorageUnavailable(Exception):
    """Nothing was stored, through no fault of the request: the disk is full, say."""


def suggestion(typed: str, known: Iterable[str]) -> str:
    """A sentence to append that offers the nearest known name, or nothing if none is near."""
    by_lower = {name.lower(): name for name in known}
    near = get_close_matches(typed.lower(), by_lower, n=1)
    return f" Did you mean {by_lower[near[0]]!r}?" if near else ""
