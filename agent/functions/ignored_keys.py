"""Naming the keys of a file that have no effect, at any depth, with the key that was probably meant."""

from collections.abc import Iterable, Iterator
from typing import Any

import msgspec
from msgspec.inspect import ListType, StructType, Type, UnionType, VarTupleType

from agent.errors import suggestion

# What other runtimes call our settings. The nearest spelling would mislead.
_MEANT = {
    **dict.fromkeys(
        ["min_replicas", "min_instances", "min_scale", "replicas"], "the annotation SlimFaas/ReplicasMin"
    ),
    **dict.fromkeys(
        ["retries", "retry", "max_retries"],
        "DefaultAsync.TimeoutRetries in the annotation SlimFaas/Configuration",
    ),
    **dict.fromkeys(["env", "environment", "environment_variables"], "`config`"),
    **dict.fromkeys(["requirements", "dependencies"], "requirements.txt, pyproject.toml or package.json"),
    **dict.fromkeys(["private", "visibility"], "the annotation SlimFaas/DefaultVisibility"),
    **dict.fromkeys(
        ["method", "methods"], "`request.method` in the handler, since a trigger takes every method"
    ),
    "handler": "`command`, as in [fdk, func.py, NAME]",
}


def advice_for(key: str, known: Iterable[str]) -> str:
    """A sentence to append, or nothing."""
    meant = _MEANT.get(key.lower().replace("-", "_"))
    return f" Use {meant}." if meant else suggestion(key, known)


def unknown_keys(value: Any, kind: Any) -> Iterator[tuple[str, str]]:
    """Each key that the msgspec type `kind` has no field for, with advice."""
    return _unknown(value, msgspec.inspect.type_info(kind))


def _unknown(value: Any, kind: Type) -> Iterator[tuple[str, str]]:
    if isinstance(kind, UnionType):
        for option in kind.types:
            yield from _unknown(value, option)
    elif isinstance(value, list) and isinstance(kind, ListType | VarTupleType):
        for item in value:
            yield from _unknown(item, kind.item_type)
    elif isinstance(value, dict) and isinstance(kind, StructType):
        fields = {field.encode_name: field.type for field in kind.fields}
        for name, item in value.items():
            if name in fields:
                yield from _unknown(item, fields[name])
            else:
                yield name, advice_for(str(name), fields)
