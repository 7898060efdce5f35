"""Relative imports that reach a function's folder, which is on `sys.path` and is not a package.

Making it a package would rename its modules, which pickles and logger names would notice, and
`import helper` would load a second copy. So `from . import helper` is turned into `import helper`.
That takes replacing `__import__`, which is done only once a module seems to need it.
"""

from __future__ import annotations

import builtins
import os
import sys
from functools import cache
from importlib.machinery import PathFinder
from importlib.util import find_spec, module_from_spec
from types import ModuleType

TYPE_CHECKING = False
if TYPE_CHECKING:
    from collections.abc import Mapping, Sequence
    from importlib.machinery import ModuleSpec
    from typing import Any

#: For a module whose own name belongs to another, as json.py's does.
ALIAS_PREFIX = "function_"

_roots: dict[tuple[str, int], str] = {}  # a module's file and a number of dots: the folder that they reach


def prepare(file: str, package: str, source: bytes) -> None:
    """Call this before a module runs. Text that only looks like such an import does no harm."""
    dots = package.count(".") + 2 if package else 1
    if b"from" + b"." * dots in source.translate(None, b" \t\\\r\n"):
        _roots[file, dots] = os.path.abspath(os.path.join(file, *[os.pardir] * dots))
        _replace_import()


@cache
def _replace_import() -> None:
    usual = builtins.__import__

    def __import__(
        name: str,
        globals: Mapping[str, Any] | None = None,
        locals: Mapping[str, object] | None = None,
        fromlist: Sequence[str] | None = (),
        level: int = 0,
    ) -> ModuleType:
        if not (level and globals and (root := _roots.get((globals.get("__file__", ""), level)))):
            return usual(name, globals, locals, fromlist, level)
        if not name:
            return _members(root, fromlist or ())
        first, dot, rest = name.partition(".")
        return usual(_absolute_name(root, first) + dot + rest, globals, locals, fromlist)

    builtins.__import__ = __import__


def _members(root: str, names: Sequence[str]) -> ModuleType:
    """What `from . import a, b` takes its names from: modules, or else the folder's __init__.py."""
    members = ModuleType(os.path.basename(root))
    for name in names:
        if _is_module(root, name) or not _is_module(root, "__init__"):
            setattr(members, name, _import(root, name))
        elif name == "*":
            return _import(root, "__init__")
        elif hasattr(init := _import(root, "__init__"), name):
            setattr(members, name, getattr(init, name))
    return members


def _import(root: str, name: str) -> ModuleType:
    return __import__(_absolute_name(root, name))


@cache  # an import inside a handler runs on every call
def _is_module(root: str, name: str) -> bool:
    return PathFinder.find_spec(name, [root]) is not None


def _absolute_name(root: str, name: str) -> str:
    """The name that imports `name` from this folder, and not from the standard library or elsewhere."""
    alias = ALIAS_PREFIX + name
    if _is_found_first(root, name):
        return name
    if alias not in sys.modules:
        spec = PathFinder.find_spec(name, [root])
        assert spec is not None
        _load_as(alias, spec)
    return alias


@cache
def _is_found_first(root: str, name: str) -> bool:
    own = PathFinder.find_spec(name, [root])
    if own is None:
        raise ModuleNotFoundError(f"No module named {name!r} in {root}", name=name)
    first = getattr(sys.modules[name], "__spec__", None) if name in sys.modules else find_spec(name)
    if first is None or not (first.origin and own.origin):
        return first is not None and first.origin == own.origin  # a folder with no __init__.py has none
    return os.path.realpath(first.origin) == os.path.realpath(own.origin)


def _load_as(alias: str, spec: ModuleSpec) -> None:
    spec.name = alias
    if spec.loader:
        spec.loader.name = alias  # type: ignore[attr-defined]  # a file's loader refuses any other
    elif spec.submodule_search_locations:  # which would look itself up again, by name
        spec.submodule_search_locations = list(spec.submodule_search_locations)
    module = sys.modules[alias] = module_from_spec(spec)
    try:
        if spec.loader:
            spec.loader.exec_module(module)
    except BaseException:
        del sys.modules[alias]
        raise
