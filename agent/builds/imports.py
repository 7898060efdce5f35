"""What a function's code imports, as far as reading it can tell. This blocks."""

import ast
import sys
import warnings
from collections.abc import Iterable
from contextlib import suppress
from dataclasses import dataclass, field
from pathlib import Path

_MAX_FILES = 2000


@dataclass
class Imports:
    names: set[str] = field(default_factory=set)  # top-level ones, less the standard library's
    required: set[str] = field(default_factory=set)  # those of them that are under no `try` or `if`
    texts: set[str] = field(default_factory=set)  # short string constants, which may be paths
    edits_path: bool = False  # whether it touches sys.path


def scan_imports(files: Iterable[Path], folder: Path) -> Imports:
    """Of these files, and of the modules in `folder` that they lead to."""
    found, seen, unread = Imports(), set[Path](), list(files)
    while unread and len(seen) < _MAX_FILES:
        if (file := unread.pop()) in seen:
            continue
        seen.add(file)
        before = set(found.names)
        with (
            suppress(OSError, SyntaxError, ValueError, RecursionError),
            warnings.catch_warnings(action="ignore"),
        ):
            _scan(ast.parse(file.read_bytes()), found, len(file.relative_to(folder).parts), optional=False)
        for name in found.names - before:
            unread += [folder / f"{name}.py", *(folder / name).glob("**/*.py")]
    return found


def _scan(node: ast.AST, found: Imports, depth: int, *, optional: bool) -> None:
    names: list[str] = []
    if isinstance(node, ast.Import):
        names = [alias.name for alias in node.names]
    elif isinstance(node, ast.ImportFrom) and node.level in (0, depth):
        names = [node.module] if node.module else [alias.name for alias in node.names]
    elif isinstance(node, ast.Constant) and isinstance(node.value, str) and 0 < len(node.value) < 200:
        found.texts.add(node.value)
    elif isinstance(node, ast.Attribute) and node.attr == "path":
        found.edits_path |= isinstance(node.value, ast.Name) and node.value.id == "sys"
    tops = {name.partition(".")[0] for name in names} - sys.stdlib_module_names - {"*", "fdk"}
    found.names |= tops
    found.required |= set() if optional else tops
    for child in ast.iter_child_nodes(node):
        _scan(
            child,
            found,
            depth,
            optional=optional or isinstance(node, ast.If) or bool(getattr(node, "handlers", None)),
        )
