"""A YAML or JSON file that remembers its lines, and its values as they were typed.

An ordinary YAML load would turn `010` into 8, `1.10` into 1.1, `no` into False and `07:30` into
450. So we stop at the node tree, and let each setting say whether it wants text or data.
"""

import re
from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import Any

import msgspec
import yaml

from agent.errors import UserError
from agent.functions.text_files import read_text
from agent.functions.values import InvalidValue

SUFFIXES = (".yaml", ".yml", ".json")

# Aliases let a small file spell a huge value.
_MAX_VALUES = 100_000
_MAX_GROWTH = 8 << 20  # characters
_WORDS = {"": None, "~": None, "null": None, "true": True, "false": False}
_NUMBER = re.compile(r"-?(0|[1-9]\d*)(\.\d+)?([eE][-+]?\d+)?")
_ODD_SPACE = "[\u00a0\u2000-\u200b\u202f\u3000]"
_ODD_SPACE_PROBLEM = "found a no-break or other special space. Retype it as an ordinary one."
# What pasting from a web page or an editor leaves behind, and the parser's own words do not name.
_MISTAKES = (
    (re.compile(rf"^[ -]*([\w/.-]+:)?{_ODD_SPACE}"), _ODD_SPACE_PROBLEM),
    (re.compile(r"^```"), "found a Markdown code fence. Remove the ``` lines."),
    (re.compile(r"^\s*/[/*]"), "found a comment that starts with a slash. Remove it."),
)


def find_document(folder: Path, stem: str) -> Path | None:
    return next((path for suffix in SUFFIXES if (path := folder / (stem + suffix)).is_file()), None)


class Document:
    def __init__(self, path: Path, text: str) -> None:
        self.path = path
        self._values_left = _MAX_VALUES
        self._characters_left = 4 * len(text) + _MAX_GROWTH  # a value may be read more than once
        if path.suffix == ".json":
            text = text.replace("\t", " ")  # JSON is YAML, except that it may be indented with tabs
        with self._located_errors(text):
            root = yaml.compose(text, yaml.SafeLoader)
            if root is not None and not isinstance(root, yaml.MappingNode):
                problem = "expected settings, one `key: value` on each line"
                raise self._likely_mistake(text, root.start_mark.line + 1) or self._error(root, problem)
            self._entries = self._mapping(root) if root else {}

    @classmethod
    def read(cls, path: Path, limit: int) -> "Document":
        return cls(path, read_text(path, limit))

    def __iter__(self) -> Iterator[str]:
        """The top-level keys that have a value."""
        with self._located_errors():
            for key, (_, node) in self._entries.items():
                if not _is_null(node):
                    yield key

    def text(self, key: str) -> Any:
        """The key's value, with every scalar in it as the text that was typed."""
        with self._located_errors():
            return self._value(self._entries[key][1], _as_text)

    def data(self, key: str) -> Any:
        """The key's value, with unquoted scalars read as JSON reads them."""
        with self._located_errors():
            return self._value(self._entries[key][1], _as_data)

    def where(self, key: tuple[str, ...]) -> str:
        """`file:line` of a key, or of as much of its path as exists."""
        entries, place = self._entries, str(self.path)
        for name in key:
            if name not in entries:
                break
            key_node, node = entries[name]
            place = f"{self.path}:{key_node.start_mark.line + 1}"
            entries = self._mapping(node) if isinstance(node, yaml.MappingNode) else {}
        return place

    @contextmanager
    def error_at(self) -> Iterator[None]:
        """Give an `InvalidValue` from the block this file's name and line."""
        try:
            yield
        except InvalidValue as error:
            raise UserError(f"{self.where(error.key)}: {error}") from error

    def _value(self, node: yaml.Node, scalar: Callable[[yaml.ScalarNode], Any]) -> Any:
        self._spend(node)
        if isinstance(node, yaml.ScalarNode):
            return scalar(node)
        if isinstance(node, yaml.MappingNode):
            return {key: self._value(value, scalar) for key, (_, value) in self._mapping(node).items()}
        return [self._value(item, scalar) for item in node.value]

    def _mapping(self, node: yaml.MappingNode) -> dict[str, tuple[yaml.Node, yaml.Node]]:
        self._spend(node)
        merged: dict[str, tuple[yaml.Node, yaml.Node]] = {}
        own: dict[str, tuple[yaml.Node, yaml.Node]] = {}
        for key, value in node.value:
            if not isinstance(key, yaml.ScalarNode):
                raise self._error(key, "a key must be text. Put quotes around a value that has braces.")
            self._spend(key)
            if not key.style and re.match(_ODD_SPACE, key.value):  # meant as indentation
                raise self._error(key, _ODD_SPACE_PROBLEM)
            if key.tag == "tag:yaml.org,2002:merge":
                for source in value.value if isinstance(value, yaml.SequenceNode) else [value]:
                    if not isinstance(source, yaml.MappingNode):
                        raise self._error(source, "only a mapping can be merged with <<")
                    merged = self._mapping(source) | merged
            elif (name := _as_text(key)) in own:
                raise self._error(
                    key, f"{name!r} is set twice; first on line {own[name][0].start_mark.line + 1}"
                )
            else:
                own[name] = (key, value)
        return merged | own

    def _spend(self, node: yaml.Node) -> None:
        self._values_left -= 1
        self._characters_left -= len(node.value) if isinstance(node, yaml.ScalarNode) else 0
        if self._values_left < 0:
            raise self._error(node, f"the file expands to more than {_MAX_VALUES} values")
        if self._characters_left < 0:
            raise self._error(node, f"the file's aliases expand to more than {_MAX_GROWTH} characters")

    def _error(self, node: yaml.Node, problem: str) -> UserError:
        return UserError(f"{self.path}:{node.start_mark.line + 1}: {problem}")

    def _likely_mistake(self, text: str, line: int) -> UserError | None:
        """A known slip on `line` or before it: the parser often notices late."""
        # Further back in YAML, what looks like a slip may be part of a block of text.
        first = 0 if self.path.suffix == ".json" else max(line - 2, 0)
        for number, content in list(enumerate(text.split("\n"), 1))[first:line]:
            for pattern, problem in _MISTAKES:
                if pattern.search(content):
                    return UserError(f"{self.path}:{number}: {problem}")
        return None

    @contextmanager
    def _located_errors(self, text: str = "") -> Iterator[None]:
        try:
            yield
        except yaml.MarkedYAMLError as error:
            line = error.problem_mark.line + 1 if error.problem_mark else 1
            if mistake := self._likely_mistake(text, line):
                raise mistake from error
            problem = str(error.problem)
            if "'\\t'" in problem:
                problem = "found a tab; YAML needs spaces"
            elif error.context and error.context_mark and error.context_mark.line + 1 != line:
                problem += f" ({error.context} from line {error.context_mark.line + 1})"
            language = "JSON" if self.path.suffix == ".json" else "YAML"
            raise UserError(f"{self.path}:{line}: invalid {language}: {problem}") from error
        except yaml.reader.ReaderError as error:
            line = text[: error.position].count("\n") + 1
            raise UserError(
                f"{self.path}:{line}: holds the control character U+{error.character:04X}"
            ) from error
        except RecursionError as error:
            raise UserError(f"{self.path}: is nested too deeply, or refers to itself") from error
        except UnicodeError as error:
            raise UserError(f"{self.path}: holds a \\u escape that is half of a character") from error
        except (ValueError, OverflowError) as error:  # PyYAML leaves these two to chr() and int()
            raise UserError(
                f"{self.path}: holds a \\U escape or a %YAML version that is too large"
            ) from error


def _is_null(node: yaml.Node) -> bool:
    return isinstance(node, yaml.ScalarNode) and len(node.value) <= len("null") and _as_data(node) is None


def _as_text(node: yaml.ScalarNode) -> str:
    # JSON writes a character beyond U+FFFF as two escapes, which PyYAML leaves apart.
    return str(node.value).encode("utf-16", "surrogatepass").decode("utf-16")


def _as_data(node: yaml.ScalarNode) -> Any:
    text = _as_text(node)
    if node.style:
        return text
    if _NUMBER.fullmatch(text):
        with suppress(msgspec.DecodeError):
            return msgspec.json.decode(text)
    return _WORDS.get(text.lower(), text)
