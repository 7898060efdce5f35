"""What the agent asks of a function that runs beside it as a process, and not in a container."""

from __future__ import annotations

import os
import sys

from fdk import wire
from fdk.server import own_modules

TYPE_CHECKING = False
if TYPE_CHECKING:
    from types import FrameType
    from typing import Any

_IN_EVERY_IMAGE = frozenset(["fdk", "h11", "httptools", *sys.stdlib_module_names])
_WRITING = os.O_WRONLY | os.O_RDWR
# Each event of Python's that changes a file, and the places of the paths among its arguments.
_CHANGES = {
    "sqlite3.connect": (0,),
    "os.mkdir": (0,),
    "os.remove": (0,),
    "os.rename": (0, 1),
    "os.utime": (0,),
}
_MOST_WRITES = 10_000


def set_up() -> None:
    """The variables are taken away, since they are no part of the function's config."""
    if folders := os.environ.pop(wire.AGENT_PACKAGES_VARIABLE, ""):
        sys.path += [folder for folder in folders.split(os.pathsep) if folder not in sys.path]
        sys.meta_path.insert(0, _UndeclaredImports(folders.split(os.pathsep)))
    if folder := os.environ.pop(wire.SHARED_CODE_VARIABLE, ""):
        own_modules.claim(folder)
    if list_file := os.environ.pop(wire.WRITES_VARIABLE, ""):
        _list_writes(list_file)


class _UndeclaredImports:
    """Finds nothing. It only warns when the function imports a package that is the agent's."""

    def __init__(self, folders: list[str]) -> None:
        self._folders = tuple(os.path.join(folder, "") for folder in folders)
        self._ours = os.path.dirname(os.path.dirname(__file__)) + os.sep

    def find_spec(self, name: str, path: object = None, target: object = None) -> None:
        if path is not None or name in _IN_EVERY_IMAGE or self._is_importing(sys._getframe()):
            return
        from importlib.machinery import PathFinder

        found = PathFinder.find_spec(name)
        place = found and (found.origin or next(iter(found.submodule_search_locations or ()), ""))
        if place and place.startswith(self._folders):
            problem = (
                f"`import {name}` works only because the agent has that package, and will fail in a container"
            )
            print(
                f"{wire.WARNING_PREFIX}{problem}. Name it in requirements.txt.", file=sys.stderr, flush=True
            )

    def _is_importing(self, frame: FrameType | None) -> bool:
        """Whether one of the agent's packages asks for it, about which we have warned already."""
        while frame:
            file = frame.f_code.co_filename
            if not file.startswith(("<", self._ours, os.path.dirname(os.__file__) + os.sep + "importlib")):
                return file.startswith(self._folders)
            frame = frame.f_back
        return False


def _list_writes(list_file: str) -> None:
    """So that --watch can tell the function's own writes from an edit."""
    listed: set[str] = set()
    descriptor = os.open(list_file, os.O_WRONLY | os.O_APPEND | os.O_CREAT, 0o600)

    def notice(event: str, arguments: tuple[Any, ...]) -> None:
        places = (0,) if event == "open" and arguments[2] & _WRITING else _CHANGES.get(event, ())
        for given in (arguments[place] for place in places):
            if isinstance(given, str | bytes | os.PathLike) and len(listed) < _MOST_WRITES:
                try:
                    if (path := os.path.realpath(os.fsdecode(given))) not in listed:
                        listed.add(path)
                        os.write(descriptor, os.fsencode(path) + b"\0")
                except (OSError, ValueError):  # the function's own call reports what is wrong
                    pass

    sys.addaudithook(notice)
