"""Telling an edit from what a function has written itself, and which functions it concerns. This blocks."""

import itertools
import os
import re
from contextlib import suppress
from pathlib import Path

from agent.errors import UserError
from agent.functions.discovery import DEPENDENCY_FILES
from agent.functions.dockerignore import ignore_matcher
from agent.functions.model import Source
from agent.functions.spec import FunctionSpec
from agent.functions.text_files import read_text
from agent.settings import Limits

_CODE = re.compile(r".*\.(py|[cm]?js|ts|rb|go|java|kt|cs|sh|toml)|(func|app)\.(ya?ml|json)|\.env|Dockerfile")
# A reload is logged, so a log in a function's folder would cause reloads without end.
_STATE = re.compile(
    r".*(\.log|/nohup\.out|\.pid|\.egg-info(/.*)?|\.(db|sqlite3?|duckdb)([-.](wal|shm|journal))?)"
)
_SQLITE_COMPANION = re.compile(r"-(wal|shm|journal)$")
_INCLUDED = re.compile(r"^(?:-[rc]|--requirement|--constraint)[ =]*(\S+)", re.MULTILINE)
_MOST_REQUIREMENT_FILES = 50
_MOST_WRITES = 16 << 20  # bytes of the list


def is_code(path: Path) -> bool:
    return bool(_CODE.fullmatch(path.name)) or path.name in DEPENDENCY_FILES


class Edits:
    def __init__(self, data_folder: Path, writes_file: Path, max_file_size: int) -> None:
        self.max_file_size = max_file_size
        self._data_folder = data_folder
        self._writes_file = writes_file

    def forget_writes(self) -> None:
        self._writes_file.unlink(missing_ok=True)

    def among(self, changed: set[Path], specs: list[FunctionSpec]) -> set[Path]:
        """Code always counts."""
        written = self._written()
        state = {Path(volume.partition(":")[0]) for spec in specs for volume in spec.options.volumes}

        def is_state(path: Path) -> bool:
            is_own = _SQLITE_COMPANION.sub("", str(path)) in written or _STATE.fullmatch(str(path))
            return bool(is_own) or not state.isdisjoint(path.parents) or self._is_ignored(path, specs)

        ours = (path for path in changed if not path.is_relative_to(self._data_folder))
        return {path for path in ours if is_code(path) or not is_state(path)}

    def _written(self) -> set[str]:
        with suppress(OSError), self._writes_file.open("rb") as file:
            file.seek(max(0, os.fstat(file.fileno()).st_size - _MOST_WRITES))
            return set(os.fsdecode(file.read(_MOST_WRITES)).split("\0"))
        return set()

    def _is_ignored(self, path: Path, specs: list[FunctionSpec]) -> bool:
        for folder in (spec.source.folder for spec in specs if spec.source):
            with suppress(UserError):
                if folder in path.parents:
                    return ignore_matcher(folder, self.max_file_size)(str(path.relative_to(folder)))
        return False


def shared_places(source: Source) -> list[Path]:
    """Its code that is elsewhere than in its folder, or that a single file imports."""
    beside = [path for path in source.folder.glob("*") if not path.name.startswith(".")]
    packages = [path for path in beside if source.loose and (path / "__init__.py").is_file()]
    links = [path for path in beside if path.is_symlink() and path.exists() and not source.loose]
    places = [
        path.resolve() for path in (*source.includes, *packages, *links, *_included_requirements(source))
    ]
    return [place for place in places if not source.folder.is_relative_to(place)]


def _included_requirements(source: Source) -> list[Path]:
    files = [folder / "requirements.txt" for folder in (source.folder, source.app_folder) if folder]
    own = len(files)
    for file in itertools.islice(files, _MOST_REQUIREMENT_FILES):  # the list grows as we go
        with suppress(UserError):
            names = _INCLUDED.findall(read_text(file, Limits.max_config_file))
            files += (file.parent / name for name in names if "\0" not in name)
    return files[own:]


def concerns(changed: set[Path], spec: FunctionSpec) -> bool:
    source = spec.source
    assert source
    trees = {*shared_places(source), *(() if source.loose else [source.folder])}
    return any(
        path in spec.env_files
        or not trees.isdisjoint((path, *path.parents))
        or (path.parent in (source.folder, source.app_folder) and path.name in DEPENDENCY_FILES)
        or (path.parent == source.folder and path.suffix == ".py")
        for path in changed
    )
