"""The dependencies in pyproject.toml, uv.lock and a script's inline metadata (PEP 723). This blocks."""

import re
import shlex
import subprocess
import tomllib
from collections.abc import Iterator
from pathlib import Path
from typing import Any, TypeVar

from msgspec import Struct, field
from packaging.requirements import InvalidRequirement, Requirement
from packaging.specifiers import SpecifierSet
from packaging.utils import canonicalize_name

from agent.builds.uv_command import run_uv
from agent.errors import UserError
from agent.functions.text_files import read_text
from agent.functions.values import InvalidValue, convert

T = TypeVar("T")

_SCRIPT_BLOCK = re.compile(r"^# /// script[ \t]*\n((?:#(?: .*)?\n)*?)# ///[ \t]*$", re.MULTILINE)
MAX_LOCK_FILE = 64 << 20  # a lock file has a line for each wheel of each platform
_PUBLIC_INDEX = re.compile(r"https://pypi\.org/simple/?")


class _Index(Struct):
    url: str
    default: bool = False
    explicit: bool = False


class _UvSettings(Struct, rename="kebab"):
    sources: dict[str, dict[str, Any] | list[Any]] = {}
    index: list[_Index] = []
    index_url: str = ""
    extra_index_url: list[str] = []
    find_links: list[str] = []
    constraint_dependencies: list[str] = []
    override_dependencies: list[str] = []
    package: bool = True


class _PoetrySettings(Struct, rename="kebab"):
    name: str = ""
    package_mode: bool = True
    source: list[Any] = []
    dependencies: dict[str, Any] = {}


class _Tools(Struct):
    uv: _UvSettings = field(default_factory=_UvSettings)
    poetry: _PoetrySettings = field(default_factory=_PoetrySettings)


class Declaration(Struct, rename="kebab"):
    """The table [project], or a script's metadata."""

    name: str = ""
    dependencies: list[str] = []
    requires_python: str = ""
    dynamic: list[str] = []
    tool: _Tools = field(default_factory=_Tools)


class Pyproject(Struct, rename="kebab"):
    project: Declaration = field(default_factory=Declaration)
    build_system: dict[str, Any] | None = None
    tool: _Tools = field(default_factory=_Tools)


class _Wanted(Struct):
    name: str
    specifier: str = ""
    marker: str = ""


class _LockedMetadata(Struct, rename="kebab"):
    requires_dist: list[_Wanted] = []


class _Locked(Struct):
    name: str
    source: dict[str, Any] = {}
    metadata: _LockedMetadata = field(default_factory=_LockedMetadata)


class _Lock(Struct):
    package: list[_Locked] = []


def read_pyproject(file: Path, max_file_size: int) -> Pyproject:
    found = parse_toml(file, read_text(file, max_file_size), Pyproject) if file.is_file() else Pyproject()
    found.project.tool = found.tool
    return found


def read_script_metadata(file: Path) -> Declaration | None:
    with file.open(encoding="utf-8-sig", errors="replace") as script:
        block = _SCRIPT_BLOCK.search(script.read(MAX_LOCK_FILE))
    if block is None:
        return None
    return parse_toml(file, "\n".join(line[2:] for line in block[1].split("\n")), Declaration)


def name_of(requirement: str) -> str:
    return canonicalize_name(re.split(r"[^\w.-]", requirement.strip(), maxsplit=1)[0])


def declared_lines(declaration: Declaration, file: Path) -> Iterator[str]:
    """As a requirements.txt would say it."""
    settings = declaration.tool.uv
    sources = {name_of(name): source for name, source in settings.sources.items()}
    if not declaration.dependencies:
        return
    if settings.override_dependencies or any(index.explicit for index in settings.index):
        raise UserError(
            f"{file}: an override or an explicit index can be followed only in a lock. Run `uv lock`."
        )
    yield from [f"--index-url {settings.index_url}"] if settings.index_url else []
    yield from (f"--extra-index-url {url}" for url in settings.extra_index_url)
    yield from (f"--find-links {shlex.quote(place)}" for place in settings.find_links)
    for index in sorted(settings.index, key=lambda index: not index.default):
        yield f"--{'index-url' if index.default else 'extra-index-url'} {index.url}"
    for text in declaration.dependencies:
        requirement, source = _requirement(text, file), sources.get(name_of(text), {"index": ""})
        place = source.get("path") or source.get("url") if isinstance(source, dict) else None
        if place:
            extras = f"[{','.join(sorted(requirement.extras))}]" if requirement.extras else ""
            place = place if "://" in str(place) else f"file:{place}"
            yield f"{requirement.name}{extras} @ {place}" + (
                f" ; {requirement.marker}" if requirement.marker else ""
            )
        elif isinstance(source, dict) and "index" in source:
            yield text
        else:
            raise UserError(
                f"{file}: the source of {requirement.name} can be followed only in a lock. Run `uv lock`."
            )


def locked_lines(lock_file: Path, project: Declaration, folder: Path) -> list[str] | None:
    """For the project in `folder`; None if the lock is another's. Paths start at the lock's folder."""
    packages = parse_toml(lock_file, read_text(lock_file, MAX_LOCK_FILE), _Lock).package
    own = next(
        (each for each in packages if each.name == name_of(project.name) and "registry" not in each.source),
        None,
    )
    if own is None and lock_file.parent != folder:
        return None
    if own is None or not ("dependencies" in project.dynamic or _agrees(own, project, folder)):
        raise UserError(f"{lock_file}: does not match {folder / 'pyproject.toml'}. Run `uv lock`.")
    options = (
        "--frozen",
        "--no-default-groups",
        "--no-emit-project",
        "--no-editable",
        "--no-header",
        "--no-annotate",
    )
    try:
        exported = run_uv("export", "--package", own.name, *options, folder=lock_file.parent)
    except subprocess.CalledProcessError as error:
        raise UserError(f"{lock_file}: cannot be used: {' '.join(error.stderr.split())}") from error
    indexes = {str(each.source["registry"]) for each in packages if "registry" in each.source}
    places = [
        f"--extra-index-url {index}" if "://" in index else f"--find-links '{index}'"
        for index in sorted(indexes)
        if not _PUBLIC_INDEX.fullmatch(index)
    ]
    return places + exported.replace("\\\n", " ").splitlines()


def _agrees(locked: _Locked, project: Declaration, folder: Path) -> bool:
    kept = {(each.name, SpecifierSet(each.specifier)) for each in locked.metadata.requires_dist}
    elsewhere = {name for name, specifier in kept if not specifier}  # a path or URL has no version there
    wanted = (_requirement(text, folder / "pyproject.toml") for text in project.dependencies)
    sourced = elsewhere & set(map(name_of, project.tool.uv.sources))
    always = {each.name for each in locked.metadata.requires_dist if "extra" not in each.marker}
    return always <= set(map(name_of, project.dependencies)) and all(
        (name_of(each.name), each.specifier) in kept or name_of(each.name) in sourced for each in wanted
    )


def _requirement(text: str, file: Path) -> Requirement:
    try:
        return Requirement(text)
    except InvalidRequirement as error:
        raise UserError(f'{file}: {text[:200]!r} is not a requirement, as in "requests>=2"') from error


def parse_toml(file: Path, text: str, kind: type[T]) -> T:
    try:
        return convert(tomllib.loads(text), kind, str(file))
    except (tomllib.TOMLDecodeError, RecursionError) as error:
        raise InvalidValue((str(file),), f"invalid TOML: {error}") from error
