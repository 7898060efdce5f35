"""Lets pytest run at an app's root: each test imports its own function's modules, and what that includes.

Functions' folders all have a func.py, and often a test_func.py. Python holds one module for each
name, so a folder's modules are put aside while another's tests are collected or run.
"""

from __future__ import annotations

import os
import sys
import warnings
from functools import cache
from importlib.machinery import ModuleSpec, PathFinder
from pathlib import Path
from types import ModuleType

import pytest

from fdk.server import own_modules

_SUFFIXES = (".yaml", ".yml", ".json")


class _Functions:
    def __init__(self) -> None:
        self._current: Path | None = None
        self._includes: dict[str, Path] = {}
        self._included: dict[str, Path] = {}  # what each name has last meant
        self._put_aside: dict[Path, dict[str, ModuleType]] = {}

    def pytest_collectstart(self, collector: pytest.Collector) -> None:
        if not isinstance(collector, pytest.Session):
            self.enter(collector.path)

    @pytest.hookimpl(tryfirst=True)
    def pytest_runtest_setup(self, item: pytest.Item) -> None:
        self.enter(item.path)

    def find_spec(self, name: str, path: object = None, target: object = None) -> ModuleSpec | None:
        place = self._includes.get(name)
        return PathFinder.find_spec(name, [str(place.parent)]) if place else None

    def enter(self, path: Path) -> None:
        folder = _function_of(path)
        self._include(_includes_of(folder or path))
        if folder == self._current:
            return
        if left := self._current:
            own = [name for name, module in list(sys.modules.items()) if _is_within(module, left)]
            self._put_aside[left] = {name: sys.modules.pop(name) for name in own}
            sys.path[:] = [entry for entry in sys.path if not _is_own(entry, left)]
        self._current = folder
        if folder:
            sys.modules.update(self._put_aside.pop(folder, {}))
            sys.path.insert(0, str(folder))
            own_modules.claim(str(folder))

    def _include(self, paths: list[Path]) -> None:
        """Shared code stays loaded, unless another function means other code by that name."""
        self._includes = {path.name.removesuffix(".py"): path for path in paths}
        for name, path in self._includes.items():
            if (earlier := self._included.get(name, path)) != path:
                for each in [
                    each for each, module in list(sys.modules.items()) if _is_within(module, earlier)
                ]:
                    del sys.modules[each]
        self._included |= self._includes
        if paths and self not in sys.meta_path:
            sys.meta_path.append(self)


@pytest.hookimpl(tryfirst=True)
def pytest_load_initial_conftests(early_config: pytest.Config) -> None:
    early_config.pluginmanager.register(functions := _Functions())
    first, *_ = early_config.known_args_namespace.file_or_dir or ["."]
    functions.enter(Path(os.path.abspath(first.partition("::")[0])))


@cache
def _function_of(path: Path) -> Path | None:
    """A package that merely has a module named func is none."""
    for folder in (path, *path.parents):
        if _document(folder, "func") or (
            (folder / "func.py").is_file() and not (folder / "__init__.py").exists()
        ):
            return folder
    return None


@cache
def _includes_of(folder: Path) -> list[Path]:
    app = next(filter(None, (_document(each, "app") for each in (folder, *folder.parents))), None)
    found: list[Path] = []
    for file in filter(None, (app, _document(folder, "func"))):
        if b"include" in (data := file.read_bytes()).replace(b"\0", b""):
            try:
                import yaml
            except ImportError:  # the FDK alone does not bring it
                warnings.warn(f"install PyYAML, for `include` in {file} to take effect", stacklevel=1)
                continue

            try:
                settings = yaml.load(data, yaml.BaseLoader)
            except yaml.YAMLError as error:
                if file.suffix == ".json":  # it may be another tool's
                    continue
                raise pytest.UsageError(f"{file} cannot be read: {error}") from error
            given = settings.get("include") or [] if isinstance(settings, dict) else []
            found += (
                Path(os.path.normpath(file.parent / each))
                for each in ([given] if isinstance(given, str) else given)
            )
    return found


def _document(folder: Path, stem: str) -> Path | None:
    return next((file for suffix in _SUFFIXES if (file := folder / (stem + suffix)).is_file()), None)


def _is_within(module: ModuleType, place: Path) -> bool:
    spec = vars(module).get("__spec__") if isinstance(module, ModuleType) else None
    origin = spec and (spec.origin or next(iter(spec.submodule_search_locations or ()), None))
    return isinstance(origin, str) and _is_own(origin, place)


def _is_own(path: str, folder: Path) -> bool:
    """A virtualenv in the folder is not the function's code."""
    return (path + os.sep).startswith(f"{folder}{os.sep}") and "site-packages" not in path
