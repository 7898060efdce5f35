"""Importing the modules in a function's own folder. Installed packages keep Python's usual loader.

Python checks cached bytecode against its source's size and its date in whole seconds, so it misses
a quick edit that keeps the size. The bytecode that we write is checked by a hash instead (PEP 552).
"""

from __future__ import annotations

import os
import sys
from functools import cache
from importlib import machinery
from importlib.util import source_hash

from fdk.server import relative_imports

TYPE_CHECKING = False
if TYPE_CHECKING:
    from _typeshed import ReadableBuffer

_INSTALLED = frozenset(["site-packages", "dist-packages"])
_STANDARD_LIBRARY = os.path.dirname(os.__file__) + os.sep
_SECOND = 10**9

# A bytecode file starts with a magic number, flags, and either a hash or a date and a size.
_FLAGS, _CODE = slice(4, 8), slice(16, None)
_BY_DATE, _BY_CHECKED_HASH = b"\0\0\0\0", b"\3\0\0\0"


@cache
def claim(folder: str) -> None:
    """From now on, load the source files in this folder and below with `OwnLoader`."""

    def is_own(path: str) -> bool:
        path = os.path.join(os.path.abspath(path), "")
        below = path.removeprefix(os.path.join(folder, ""))
        installed = _INSTALLED.intersection(below.split(os.sep)) or path.startswith(_STANDARD_LIBRARY)
        return below != path and not installed

    def finder_for(path: str) -> machinery.FileFinder:
        if not (is_own(path) and os.path.isdir(path)):
            raise ImportError  # which passes the path to the next hook
        return machinery.FileFinder(
            path,
            (machinery.ExtensionFileLoader, machinery.EXTENSION_SUFFIXES),
            (OwnLoader, machinery.SOURCE_SUFFIXES),
            (machinery.SourcelessFileLoader, machinery.BYTECODE_SUFFIXES),
        )

    sys.path_hooks.insert(0, finder_for)
    for path in list(filter(is_own, sys.path_importer_cache)):  # the folder may be on PYTHONPATH
        del sys.path_importer_cache[path]


class OwnLoader(machinery.SourceFileLoader):
    _source_hash = b""  # of the text that was last read, and so of the one that was compiled

    def create_module(self, spec: machinery.ModuleSpec) -> None:
        relative_imports.prepare(self.path, spec.parent or "", super().get_data(self.path))

    def get_data(self, path: str) -> bytes:
        data = super().get_data(path)
        if path == self.path:
            self._source_hash = source_hash(data)
        elif path.endswith(".pyc") and data[_FLAGS] == _BY_DATE and self._was_edited_just_after(path):
            raise FileNotFoundError(path)
        return data

    def set_data(self, path: str, data: ReadableBuffer, *, _mode: int = 0o666) -> None:
        usual = bytes(data)
        hashed = usual[: _FLAGS.start] + _BY_CHECKED_HASH + self._source_hash + usual[_CODE]
        super().set_data(path, hashed, _mode=_mode)

    def _was_edited_just_after(self, bytecode: str) -> bool:
        """For bytecode from a test run or an image's build. Python itself notices any later second."""
        compiled, edited = os.stat(bytecode).st_mtime_ns, os.stat(self.path).st_mtime_ns
        return compiled < edited and compiled // _SECOND == edited // _SECOND
