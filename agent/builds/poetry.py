"""Poetry's own table of dependencies, and its lock file, in pip's terms. This blocks."""

import re
from collections import Counter
from pathlib import Path
from typing import Any

from msgspec import Struct

from agent.builds.project_files import MAX_LOCK_FILE, Pyproject, parse_toml
from agent.functions.func_yaml import Warn
from agent.functions.text_files import read_text

_CLAUSE = re.compile(r"(\^|~(?!=)|[<>!~=]=|[<>=])?\s*(\d[\w.*+!]*)")
_UNDERSTOOD = {"version", "extras", "markers", "optional"}


class _Package(Struct):
    name: str
    version: str


class _Lock(Struct):
    package: list[_Package] = []


def requirements(pyproject: Pyproject, file: Path, warn: Warn) -> list[str]:
    """None of them, if one needs more than a version from the usual index."""
    wanted = {name: each for name, each in pyproject.tool.poetry.dependencies.items() if name != "python"}
    tables = {name: {"version": each} if isinstance(each, str) else each for name, each in wanted.items()}
    for name, table in tables.items():
        if pyproject.tool.poetry.source or not _is_plain(table):
            way = "Run `poetry export --output requirements.txt`."
            warn(f"{file}: nothing is installed, since only Poetry can follow its entry for {name}. {way}")
            return []
    return [_requirement(name, table) for name, table in tables.items() if not table.get("optional")]


def pins(lock_file: Path) -> list[str]:
    """As constraints. A package that has a version for each platform is left free."""
    if not lock_file.is_file():
        return []
    packages = parse_toml(lock_file, read_text(lock_file, MAX_LOCK_FILE), _Lock).package
    counts = Counter(each.name for each in packages)
    return [f"{each.name}=={each.version}" for each in packages if counts[each.name] == 1]


def _is_plain(table: object) -> bool:
    if not isinstance(table, dict) or table.keys() - _UNDERSTOOD:
        return False
    return "|" not in str(table.get("version")) and isinstance(table.get("extras", []), list)


def _requirement(name: str, table: dict[str, Any]) -> str:
    extras = f"[{','.join(map(str, table['extras']))}]" if table.get("extras") else ""
    versions = ",".join(_specifier(*clause) for clause in _CLAUSE.findall(str(table.get("version", ""))))
    return name + extras + versions + (f" ; {table['markers']}" if table.get("markers") else "")


def _specifier(operator: str, version: str) -> str:
    if operator not in ("^", "~"):
        return (operator if operator not in ("", "=") else "==") + version
    numbers = re.findall(r"(?:^|\.)(\d+)", version)
    # A caret keeps all up to the first number that is not 0, and a tilde the first two.
    kept = (
        next((n for n, number in enumerate(numbers, 1) if int(number)), len(numbers))
        if operator == "^"
        else 2
    )
    return f">={version},=={'.'.join(numbers[:kept])}.*"
