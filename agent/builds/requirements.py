"""Reading pip's requirements files, less PyPI's `fdk`, for which ours stands in. This blocks."""

import os
import re
import shlex
from dataclasses import dataclass, field
from pathlib import Path
from urllib.parse import unquote

from msgspec import Struct

from agent.errors import UserError
from agent.functions.text_files import read_text

_COMMENT = re.compile(r"(^|\s)#.*")
_CONTINUATION = re.compile(r"^(?![ \t]*#)(.*)\\\n", re.MULTILINE)  # as in pip, a comment has none
_FDK = re.compile(r"fdk(?![\w./-])", re.IGNORECASE)
_URL = re.compile(r"(?!file:)[a-z][a-z0-9+.-]*://", re.IGNORECASE)
# A name, the place, and then any extras, marker or options.
_PLACED = re.compile(
    r"(?P<name>[\w.-]+(\[[^\]]*\])?\s*@\s*)?(?P<place>.+?)(?P<rest>([\[;]|#egg=|\s+;|\s+--).*)?"
)
_ARCHIVES = (".whl", ".zip", ".tar", ".tar.gz", ".tgz", ".tar.bz2", ".tar.xz")
_SHORT = {"-r": "requirement", "-c": "constraint", "-e": "editable", "-f": "find-links", "-i": "index-url"}
_FLAGS = ("no-index", "pre", "prefer-binary", "require-hashes")
_MAX_NESTING = 8

EDITABLE = "-e "


class Entry(Struct, frozen=True, omit_defaults=True):
    """A requirement, or an option's value. A local `path` goes between the two texts."""

    text: str
    path: str = ""
    after: str = ""


@dataclass
class Requirements:
    requirements: list[Entry] = field(default_factory=list)
    constraints: list[Entry] = field(default_factory=list)
    options: list[tuple[str, Entry]] = field(default_factory=list)


class RequirementsReader:
    """Paths start at `folder`, as they do for a pip that is run there."""

    def __init__(self, folder: Path, max_file_size: int) -> None:
        self.found = Requirements()
        self._folder = folder
        self._max_file_size = max_file_size

    def read(self, file: Path, *, as_constraints: bool = False, nesting: int = _MAX_NESTING) -> None:
        if not nesting:
            raise UserError(f"{file}: includes itself, or is included too deeply")
        for raw in _CONTINUATION.sub(r"\1 ", read_text(file, self._max_file_size)).split("\n"):
            self.add(_COMMENT.sub("", raw).strip(), file, as_constraints=as_constraints, nesting=nesting)

    def add(
        self, line: str, file: Path, *, as_constraints: bool = False, nesting: int = _MAX_NESTING
    ) -> None:
        entries = self.found.constraints if as_constraints else self.found.requirements
        if not line.startswith("-"):
            if line and not _FDK.match(line):
                entries.append(self._entry(line, file))
            return
        for name, value in _options_in(line, file):
            if name in ("requirement", "constraint") and not _URL.match(value):
                included = file.parent / _without_scheme(value)
                self.read(included, as_constraints=name == "constraint", nesting=nesting - 1)
            elif name in ("requirement", "constraint"):
                self.found.requirements.append(Entry(f"--{name} {value}"))
            elif name == "editable":
                entry = self._entry(value, file, is_path=True)
                entries.append(Entry(EDITABLE + entry.text, entry.path, entry.after))
            elif name == "find-links" and not (_URL.match(value) or _without_scheme(value).startswith("/")):
                path = self._find(_without_scheme(value), file.parent, self._folder)
                self.found.options.append((name, Entry("", str(path)) if path else Entry(value)))
            else:  # an absolute place for wheels is one on the machine that installs
                self.found.options.append((name, Entry(value)))

    def _entry(self, line: str, file: Path, *, is_path: bool = False) -> Entry:
        parts = _PLACED.fullmatch(line)
        assert parts
        place = parts["place"].strip()
        is_path = is_path or "/" in place or place.startswith((".", "file:")) or place.endswith(_ARCHIVES)
        if not is_path or _URL.search(place) or "${" in place:
            return Entry(line)
        if path := self._find(name := _without_scheme(place), self._folder, file.parent):
            rest = parts["rest"] or ""
            return Entry(parts["name"] or "", str(path), re.sub(r"\s*;", " ;", rest, count=1))
        if name.startswith("/"):  # a base image may have it
            return Entry(line)
        raise UserError(f"{file}: {place[:200]} does not exist")

    def _find(self, name: str, *folders: Path) -> Path | None:
        paths = (os.path.join(folder, os.path.expanduser(name)) for folder in folders)
        return next((Path(os.path.abspath(path)) for path in paths if os.path.exists(path)), None)


def _options_in(line: str, file: Path) -> list[tuple[str, str]]:
    try:
        words = shlex.split(line)
    except ValueError as error:
        raise UserError(
            f"{file}: a line that starts with {line.split()[0][:40]} has a stray quote or backslash"
        ) from error
    options = []
    while words:
        word = words.pop(0)
        if word.startswith("--"):
            name, _, value = word[2:].partition("=")
        elif word[:2] in _SHORT:
            name, value = _SHORT[word[:2]], word[2:]
        else:
            raise UserError(f"{file}: {word[:60]!r} is not one of pip's options")
        while name not in _FLAGS and words and not words[0].startswith("-"):
            value = f"{value} {words.pop(0)}".strip()
        options.append((name, value))
    return options


def _without_scheme(place: str) -> str:
    return unquote(re.sub("^file:(//(localhost)?)?", "", place)) if place.startswith("file:") else place
