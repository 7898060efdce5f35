"""A function's requirements.txt, less PyPI's `fdk`, for which ours stands in. This blocks."""

import hashlib
import re
from dataclasses import dataclass
from pathlib import Path

from agent.errors import UserError
from agent.functions.text_files import read_text

_COMMENT = re.compile(r"(^|\s)#.*")
_CONTINUATION = re.compile(r"^(?![ \t]*#)(.*)\\\n", re.MULTILINE)  # as in pip, a comment has none
_FDK = re.compile(r"fdk(?![\w./-])", re.IGNORECASE)
_INCLUDE = re.compile(r"(?:-r|--requirement)[\s=]*([^:]+)")
_MAX_NESTING = 8


@dataclass(frozen=True)
class Requirements:
    folder: Path
    lines: tuple[str, ...]

    @property
    def text(self) -> str:
        return "".join(line + "\n" for line in self.lines)

    @property
    def local_paths(self) -> list[Path]:
        """Wheels, folders and constraint files that it names."""
        words = (word for line in self.lines for word in re.split(r"[\s=\[]+|^-[cef]", line) if word)
        return [path for word in words if len(word) < 200 and (path := self.folder / word).exists()]

    def digest(self) -> str:
        stamps = [(str(path), path.stat().st_mtime_ns) for path in self.local_paths if path != self.folder]
        place = self.folder if self.local_paths else None
        return hashlib.sha256(repr((self.lines, place, stamps)).encode()).hexdigest()


def read_requirements(folder: Path, max_file_size: int) -> Requirements | None:
    """None if the function needs nothing but the FDK."""
    file = folder / "requirements.txt"
    lines = _read(file, max_file_size, _MAX_NESTING) if file.is_file() else []
    if all(
        line.startswith("-") and not line.startswith(("-e", "--editable", "-r", "--requirement"))
        for line in lines
    ):
        return None
    return Requirements(folder, tuple(lines))


def _read(file: Path, max_file_size: int, nesting: int) -> list[str]:
    if not nesting:
        raise UserError(f"{file}: includes itself, or is included too deeply")
    lines = []
    for raw in _CONTINUATION.sub(r"\1 ", read_text(file, max_file_size)).split("\n"):
        line = _COMMENT.sub("", raw).strip()
        if included := _INCLUDE.fullmatch(line):
            lines += _read(file.parent / included[1], max_file_size, nesting - 1)
        elif line and not _FDK.match(line):
            lines.append(line)
    return lines
