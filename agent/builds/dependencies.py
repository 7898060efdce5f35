"""What a Python function needs, from whichever files say so, as one plan for the installer. This blocks."""

import os
import re
from collections.abc import Callable
from pathlib import Path

from msgspec import Struct, json
from msgspec.structs import replace

from agent.builds import poetry, project_files
from agent.builds.project_files import Declaration, Pyproject, name_of
from agent.builds.requirements import Entry, RequirementsReader
from agent.errors import UserError
from agent.functions.func_yaml import Warn
from agent.functions.spec import FunctionSpec
from agent.functions.text_files import read_text

BUNDLE = ".slimfn"  # the folder of an upload that holds its dependencies
PLAN_FILE = "dependencies.json"

_OTHER_TOOLS = {
    "Pipfile": "pipenv requirements > requirements.txt",
    "environment.yml": "pip freeze > requirements.txt",
}
_SETUP_SCRIPT = re.compile(r"\b(setuptools|distutils)\b")


class Dependencies(Struct, frozen=True, omit_defaults=True):
    """These are stored in uploads as JSON, so a field may be added, with a default, but never renamed."""

    origin: str = ""  # the names of the files that they come from
    requirements: tuple[Entry, ...] = ()
    constraints: tuple[Entry, ...] = ()
    options: tuple[tuple[str, Entry], ...] = ()
    projects: tuple[Entry, ...] = ()  # installed afterwards, since a folder can have no hash
    locked: bool = False  # all that they need is listed too
    wheels: Entry | None = None  # tried first, with no index
    python: str = ""  # the versions that it asks for, as a specifier
    settings: dict[str, str] = {}  # pip's, from the machine that builds an image
    isolated: bool = False  # it has a requirements.txt, and so has never seen the agent's packages

    def __bool__(self) -> bool:
        return bool(self.requirements or self.projects)


def find_dependencies(spec: FunctionSpec, max_file_size: int, warn: Warn) -> Dependencies:
    """The function's own, or else its app's."""
    source = spec.source
    assert source
    if spec.revision and (plan := source.folder / BUNDLE / PLAN_FILE).is_file():
        return _from_bundle(plan)
    # An upload with no bundle is as the first release made it, when only requirements.txt counted.
    only_requirements = bool(spec.revision) or spec.runs_node
    script = next(filter(Path.is_file, spec.entry_files), None)
    python = ""
    for folder in dict.fromkeys(filter(None, [source.folder, None if spec.runs_node else source.app_folder])):
        finder = _Finder(folder, max_file_size, warn)
        finder.read_requirements(is_own=folder == source.folder)
        if not only_requirements:
            finder.read_the_rest(script if folder == source.folder else None, source.app_folder)
        python = python or finder.python
        if (found := finder.result(python)) or finder.declares_none:
            break
    return found


class _Finder:
    def __init__(self, folder: Path, max_file_size: int, warn: Warn) -> None:
        self.python = ""
        self.declares_none = False
        self._folder = folder
        self._max_file_size = max_file_size
        self._warn = warn
        self._reader = RequirementsReader(folder, max_file_size)
        self._origins: list[str] = []
        self._projects: list[Entry] = []
        self._locked = self._isolated = False

    def result(self, python: str) -> Dependencies:
        found, cache = self._reader.found, self._folder / ".pip_cache"
        if not (found.requirements or self._projects):
            return Dependencies(python=python)
        return Dependencies(
            origin=" and ".join(dict.fromkeys(self._origins)),
            requirements=tuple(found.requirements),
            constraints=tuple(found.constraints),
            options=tuple(found.options),
            projects=tuple(self._projects),
            locked=self._locked,
            wheels=Entry("", str(cache)) if cache.is_dir() else None,
            python=python,
            isolated=self._isolated,
        )

    def read_requirements(self, *, is_own: bool) -> None:
        if (file := self._folder / "requirements.txt").is_file():
            self._reader.read(file)
            if self._reader.found.requirements:
                self._origins.append(file.name)
                self._isolated = is_own

    def read_the_rest(self, script: Path | None, app_folder: Path | None) -> None:
        file = self._folder / "pyproject.toml"
        try:
            pyproject = project_files.read_pyproject(file, self._max_file_size)
        except UserError as error:
            if not self._origins:
                raise
            self._warn(f"{error}. requirements.txt is used.")
            pyproject = Pyproject()
        self.python = self._pinned_python() or pyproject.project.requires_python
        if script and (metadata := project_files.read_script_metadata(script)):
            self._add(metadata, script)
            self.python, self.declares_none = metadata.requires_python or self.python, True
            return
        if pyproject.tool.poetry.dependencies and not (self._origins or pyproject.project.dependencies):
            pyproject.project.dependencies = poetry.requirements(pyproject, file, self._warn)
        if self._origins:
            self._warn_of_unlisted(pyproject.project, file)
        elif not self._read_lock(pyproject.project, app_folder):
            pyproject.tool.uv.constraint_dependencies += poetry.pins(self._folder / "poetry.lock")
            self._add(pyproject.project, file)
        if self._is_package(pyproject):
            self._projects.append(Entry("", str(self._folder)))
            self._origins.append("setup.py" if (self._folder / "setup.py").is_file() else file.name)
        if not self._origins:
            self._warn_of_other_tools()

    def _add(self, declaration: Declaration, file: Path) -> None:
        for line in project_files.declared_lines(declaration, file):
            self._reader.add(line, file)
        for line in declaration.tool.uv.constraint_dependencies:
            self._reader.add(line, file, as_constraints=True)
        self._origins += [file.name] if declaration.dependencies else []

    def _read_lock(self, project: Declaration, app_folder: Path | None) -> bool:
        """A member of a workspace has its lock at the root."""
        for file in (folder / "uv.lock" for folder in (self._folder, app_folder) if folder and project.name):
            if (
                file.is_file()
                and (lines := project_files.locked_lines(file, project, self._folder)) is not None
            ):
                self._reader = RequirementsReader(file.parent, self._max_file_size)
                for line in lines:
                    self._reader.add(line.strip(), file)
                entries = self._reader.found.requirements
                self._projects = [entry for entry in entries if os.path.isdir(entry.path)]
                entries[:] = [entry for entry in entries if entry not in self._projects]
                self._origins.append(file.name)
                self._locked = True
                return True
        return False

    def _is_package(self, pyproject: Pyproject) -> bool:
        """Whether the folder itself must be installed. If a requirement names it, it is already."""
        if any(entry.path == str(self._folder) for entry in self._reader.found.requirements):
            return False
        if (script := self._folder / "setup.py").is_file():
            return bool(_SETUP_SCRIPT.search(script.read_text(errors="replace")))
        if "requirements.txt" in self._origins or not (
            pyproject.tool.uv.package and pyproject.tool.poetry.package_mode
        ):
            return False
        module = (
            self._folder
            / "src"
            / name_of(pyproject.project.name or pyproject.tool.poetry.name).replace("-", "_")
        )
        is_there = module.name != "src" and (module.is_dir() or module.with_suffix(".py").is_file())
        has_sources = pyproject.build_system is not None and is_there
        return has_sources or (not self._origins and "dependencies" in pyproject.project.dynamic)

    def _pinned_python(self) -> str:
        file = self._folder / ".python-version"
        text = read_text(file, self._max_file_size) if file.is_file() else ""
        found = re.search(r"^\s*(?:c?python[-@]?)?(3\.\d+)\b", text, re.MULTILINE)
        return f"=={found[1]}.*" if found else ""

    def _warn_of_unlisted(self, project: Declaration, file: Path) -> None:
        entries = self._reader.found.requirements
        listed = {"fdk", *(name_of(entry.text) for entry in entries)}
        unlisted = [name for name in map(name_of, project.dependencies) if name not in listed]
        if unlisted and not any(entry.path == str(self._folder) for entry in entries):
            self._warn(
                f"{file}: requirements.txt is used in its place, and does not name {', '.join(unlisted)}"
            )

    def _warn_of_other_tools(self) -> None:
        if (file := self._folder / "setup.cfg").is_file() and b"install_requires" in file.read_bytes():
            self._warn(f"{file}: its dependencies are not installed. Add a setup.py that calls `setup()`.")
        for name, way in _OTHER_TOOLS.items():
            if (file := self._folder / name).is_file():
                self._warn(f"{file}: its dependencies are not installed. Run `{way}`.")


def _from_bundle(plan: Path) -> Dependencies:
    try:
        found = json.decode(plan.read_bytes(), type=Dependencies)
    except ValueError as error:
        raise UserError(
            f"{BUNDLE}/{PLAN_FILE} in the upload cannot be read ({error}). Deploy it again."
        ) from error
    return with_paths(found, lambda path: str(plan.parent / path))


def with_paths(dependencies: Dependencies, move: Callable[[str], str]) -> Dependencies:
    def moved(entry: Entry) -> Entry:
        return replace(entry, path=move(entry.path)) if entry.path else entry

    return replace(
        dependencies,
        requirements=tuple(map(moved, dependencies.requirements)),
        constraints=tuple(map(moved, dependencies.constraints)),
        options=tuple((name, moved(value)) for name, value in dependencies.options),
        projects=tuple(map(moved, dependencies.projects)),
        wheels=dependencies.wheels and moved(dependencies.wheels),
    )
