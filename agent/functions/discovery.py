"""Finding the functions under the paths that were given on the command line. This blocks."""

import shutil
import subprocess
from collections.abc import Iterable, Iterator
from dataclasses import replace
from pathlib import Path

import msgspec

from agent.errors import UserError
from agent.functions.depends_on import Dependent, refuse_cycles
from agent.functions.func_yaml import (
    NO_APP_FILE,
    AppFile,
    Warn,
    is_foreign_app_file,
    parse_app,
    parse_function,
    parse_lone_file,
)
from agent.functions.spec import FunctionSpec
from agent.functions.trigger_paths import Shape, parse_source
from agent.functions.yaml_document import SUFFIXES, Document, find_document

_MAX_DEPTH = 4
_NEVER_FUNCTIONS = ("__pycache__", "node_modules", "venv")
DEPENDENCY_FILES = (
    "requirements.txt",
    "pyproject.toml",
    "uv.lock",
    "setup.py",
    "package.json",
    "package-lock.json",
)


def discover(paths: Iterable[Path], max_file_size: int, warn: Warn) -> list[FunctionSpec]:
    finder = _Finder(max_file_size, warn)
    found: dict[Path, FunctionSpec] = {}
    for path in paths:
        try:
            for origin, spec in finder.under(path):
                found.setdefault(origin.resolve(), spec)
        except OSError as error:
            raise UserError(f"{error.filename}: cannot be read: {error.strerror}") from error
    _check_distinct(found)
    refuse_cycles(map(Dependent.of, found.values()))
    return _with_secret_files(list(found.values()))


class _Finder:
    def __init__(self, max_file_size: int, warn: Warn) -> None:
        self._max_file_size = max_file_size
        self._warn = warn
        self._apps: dict[Path, AppFile | None] = {}

    def under(self, path: Path) -> list[tuple[Path, FunctionSpec]]:
        if not path.exists():
            raise UserError(f"{path}: no such file or folder")
        if path.is_file():
            if path.name in ("func.py", *(stem + suffix for stem in ("func", "app") for suffix in SUFFIXES)):
                return self.under(path.parent)
            if path.suffix != ".py":
                raise UserError(f"{path}: is neither a folder nor a .py file")
            return [(path, parse_lone_file(path, self._app_in(path.parent) or NO_APP_FILE))]
        app = self._app_in(path.resolve().parent) if _is_function(path) else None
        found = list(self._walk(path, app or NO_APP_FILE, _MAX_DEPTH))
        if not found:
            raise UserError(f"{path}: holds no function. A function is a folder with func.py or func.yaml.")
        unserved = not (
            _is_function(path) or self._app_in(path) or all(_dependency_file(each) for each, _ in found)
        )
        if unserved and (file := _dependency_file(path)):
            self._warn(
                f"{file}: has no effect. For the functions below to use it, put an app.yaml beside it."
            )
        return found

    def _walk(self, folder: Path, app: AppFile, depth: int) -> Iterator[tuple[Path, FunctionSpec]]:
        own_app = self._app_in(folder)
        if _is_function(folder):
            yield folder, self._function(folder, own_app or app)
            if not own_app:  # only an app's root is a function and holds others too
                return
        for child in sorted(folder.iterdir()) if depth else ():
            if child.is_dir() and not child.name.startswith(".") and child.name not in _NEVER_FUNCTIONS:
                yield from self._walk(child, own_app or app, depth - 1)

    def _function(self, folder: Path, app: AppFile) -> FunctionSpec:
        file = find_document(folder, "func")
        document = Document.read(file, self._max_file_size) if file else Document(folder / "func.yaml", "")
        spec = parse_function(document, app, folder.resolve(), self._warn)
        for other in (
            each for suffix in SUFFIXES if (each := folder / f"func{suffix}") != file and each.is_file()
        ):
            self._warn(f"{other}: has no effect, since {document.path.name} comes first")
        if spec.source and spec.source.fn_build:
            return spec if _has_ruby_fdk(spec) else _in_container(spec)
        program, *arguments = spec.command
        runs_a_file = program == "fdk" or not spec.options.command
        if spec.source and runs_a_file and arguments and not (folder / arguments[0]).is_file():
            if (folder / "Dockerfile").is_file():  # then that is the only way to run it
                return _in_container(spec)
            if spec.options.runtime and not spec.options.runtime.startswith("python"):
                advice = "Add a Dockerfile or a `command`, or build it with `fn deploy`."
                raise UserError(f"{folder}: slimfn cannot build the runtime {spec.options.runtime}. {advice}")
            advice = "Create it, or set `command` or `image` in func.yaml."
            raise UserError(f"{folder}: the handler's file {arguments[0]} is missing. {advice}")
        return spec

    def _app_in(self, folder: Path) -> AppFile | None:
        if (file := find_document(folder, "app")) is None:
            return None
        if (key := file.resolve()) not in self._apps:
            document = Document.read(file, self._max_file_size)
            if is_foreign_app_file(document):
                self._warn(f"{file}: has no effect, since it is another tool's")
            self._apps[key] = (
                None if is_foreign_app_file(document) else parse_app(document, folder.resolve(), self._warn)
            )
        return self._apps[key]


def _in_container(spec: FunctionSpec) -> FunctionSpec:
    return replace(spec, options=msgspec.structs.replace(spec.options, runtime="docker"))


def _has_ruby_fdk(spec: FunctionSpec) -> bool:
    """Then a Ruby function needs no build to run as a process."""
    if spec.command[0] != "ruby" or not shutil.which("ruby"):
        return False
    try:
        return not subprocess.run(["ruby", "-e", "gem 'fdk'"], capture_output=True, timeout=10).returncode
    except (OSError, subprocess.TimeoutExpired):
        return False


def _dependency_file(folder: Path) -> Path | None:
    return next((file for name in DEPENDENCY_FILES if (file := folder / name).is_file()), None)


def _is_function(folder: Path) -> bool:
    return (folder / "func.py").is_file() or find_document(folder, "func") is not None


def _with_secret_files(specs: list[FunctionSpec]) -> list[FunctionSpec]:
    """One function's folder may hold another's secrets, as an app's root does."""
    named = {Path(secret.file) for spec in specs for secret in spec.options.secrets.values() if secret.file}
    files = frozenset(named).union(*(spec.env_files for spec in specs))
    return [replace(spec, secret_files=files) for spec in specs]


def _check_distinct(found: dict[Path, FunctionSpec]) -> None:
    names: dict[str, Path] = {}
    sources: dict[tuple[str, Shape], str] = {}
    for origin, spec in found.items():
        if (first := names.setdefault(spec.qualified_name, origin)) != origin:
            advice = "Give one another `name` in its func.yaml."
            raise UserError(f"two functions are named {spec.label!r}: {first} and {origin}. {advice}")
        for trigger in spec.triggers_of("http"):
            route = (spec.app.name, parse_source(trigger.source)[0])
            if route in sources:
                raise UserError(f"{sources[route]} and {spec.label} both have the trigger {trigger.source}")
            sources[route] = spec.label
