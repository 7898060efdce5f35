"""Dependencies with the local files that they name, as one folder to install anywhere. This blocks."""

import hashlib
import re
from collections.abc import Collection
from pathlib import Path

from msgspec import json
from msgspec.structs import replace

from agent.builds.dependencies import PLAN_FILE, Dependencies, with_paths
from agent.builds.requirements import EDITABLE
from agent.builds.source_files import Files, digest_of, folder_files, under

_MADE_BY_BUILDS = ("build", "**/*.egg-info", ".pip_cache")
_FUNCTION_FILE = re.compile(r"(.+/)(func\.(ya?ml|json)|\.dockerignore)")
_PROJECT_FILES = ("pyproject.toml", "setup.py", "setup.cfg")


def bundle(dependencies: Dependencies, secret_files: Collection[Path], max_file_size: int) -> Files:
    files: Files = {}
    places: dict[str, str] = {}

    def place(name: str) -> str:
        if name not in places:
            path = Path(name)
            places[name] = f"local/{len(places)}/{path.name}"  # a wheel's name has a meaning
            files[places[name]] = path.resolve()
            if path.is_dir():
                inner = folder_files(
                    path.resolve(), secret_files, max_file_size, also_without=_MADE_BY_BUILDS
                )
                # An app's root may be a package. Its functions, with their secrets, are no part of that.
                marked = (found[1] for each in inner if (found := _FUNCTION_FILE.fullmatch(each)))
                functions = tuple(each for each in marked if any((path / each).glob("func.*")))
                files.update(
                    under(places[name], {k: v for k, v in inner.items() if not k.startswith(functions)})
                )
        return places[name]

    plan = json.encode(with_paths(dependencies, place))
    return {PLAN_FILE: plan, **files}


def fingerprint(dependencies: Dependencies, max_file_size: int) -> str:
    """The same for equal sets, wherever they were written and in whatever order."""
    entries = (*dependencies.requirements, *dependencies.projects)
    editable = {entry.path for entry in entries if entry.text.startswith(EDITABLE)}

    def content(name: str) -> str:
        path = Path(name)
        if name in editable:  # its code is used where it is
            return name + digest_of({each: path / each for each in _PROJECT_FILES if (path / each).is_file()})
        if path.is_dir():
            return digest_of(folder_files(path, (), max_file_size, also_without=_MADE_BY_BUILDS))
        return digest_of({path.name: path})

    found = with_paths(replace(dependencies, origin="", python="", isolated=False), content)
    ordered = replace(found, requirements=tuple(sorted(found.requirements, key=repr)))
    return hashlib.sha256(json.encode(ordered)).hexdigest()
