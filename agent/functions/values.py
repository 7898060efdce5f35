"""Checking one setting's value, wherever it was written."""

import re
from typing import Any, TypeVar

import msgspec

from agent.errors import UserError

T = TypeVar("T")

_PLAIN_WORDS = {
    "`str`": "text",
    "`int`": "a whole number",
    "`float`": "a number",
    "`int | float`": "a number",
    "`bool`": "true or false",
    "`array`": "a list",
    "`object`": "a mapping",
    "`null`": "nothing",
}


class InvalidValue(UserError):
    """`key` is the path to the setting, so that a file's reader can add the line."""

    def __init__(self, key: tuple[str, ...], problem: str) -> None:
        super().__init__(f"{': '.join(key)}: {problem}")
        self.key = key
        self.problem = problem


def convert(value: Any, kind: type[T], *key: str) -> T:
    """`value` as `kind`. Text that spells a number or a boolean counts as one."""
    try:
        return msgspec.convert(value, kind, strict=False)
    except msgspec.ValidationError as error:
        problem, _, where = str(error).replace(" | null`", "`").partition(" - at `$")
        if not where and not isinstance(value, list | dict) and problem.startswith("Expected"):
            problem = f"{problem.partition(', got')[0]}, got {str(value)[:60]!r}"
        problem = re.sub("`[^`]*`", lambda word: _PLAIN_WORDS.get(word[0], word[0]), problem)
        if where := where.strip(".`").replace("[...]", ""):
            problem += f" at {where}"
        raise InvalidValue(key, problem[0].lower() + problem[1:]) from error


class Upstream(msgspec.Struct, frozen=True, rename="pascal"):
    """Settings whose field names are SlimFaas's, in snake case. msgspec adds the path to a `ValueError`."""


def without_nulls(value: Any) -> Any:
    """SlimFaas reads a null field as a missing one."""
    if isinstance(value, dict):
        return {key: without_nulls(item) for key, item in value.items() if item is not None}
    return [without_nulls(item) for item in value] if isinstance(value, list) else value
