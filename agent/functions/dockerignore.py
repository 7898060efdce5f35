"""Reading a folder's .dockerignore. This blocks."""

import re
from collections.abc import Callable
from pathlib import Path

from agent.errors import UserError
from agent.functions.text_files import read_text


def ignore_patterns(folder: Path, max_file_size: int) -> list[str]:
    file = folder / ".dockerignore"
    lines = map(str.strip, read_text(file, max_file_size).split("\n")) if file.is_file() else ()
    patterns = [line for line in lines if line and not line.startswith("#")]
    for pattern in patterns:
        try:
            _matcher([pattern])("a")
        except re.error as error:
            raise UserError(f"{file}: {pattern[:100]!r} is not a pattern ({error.msg})") from error
    return patterns


def ignore_matcher(folder: Path, max_file_size: int) -> Callable[[str], bool]:
    """Says whether a path from that folder is left out."""
    patterns = ignore_patterns(folder, max_file_size)
    return _matcher(patterns) if patterns else lambda path: False


def _matcher(patterns: list[str]) -> Callable[[str], bool]:
    from docker.utils.build import PatternMatcher  # slow to import

    return PatternMatcher(patterns).matches  # type: ignore[return-value]
