"""A query's text, made safe for promql-parser.

The parser runs in our process and cannot be interrupted. Deep nesting overflows its stack, a huge
duration makes it panic, and it compiles each regular expression with an engine of its own, which can
take 60 ms for ten characters. So sizes and durations are checked here first, and the parser sees a
number in place of each quoted string.
"""

import re
from dataclasses import dataclass

from agent.observability.promql.limits import (
    MAX_BYTES,
    MAX_MATCHERS,
    MAX_NESTING,
    MAX_OPERATORS,
    QueryError,
    unsupported,
)

ARGUMENT_END = "__argument_end__"

_TOKEN = re.compile(
    r"""(?P<string>"(?:[^"\\\n]|\\.)*"|'(?:[^'\\\n]|\\.)*'|`[^`]*`)"""
    r"|(?P<blank>\s+|\#[^\r\n]*)|[A-Za-z_][\w:]*|[=!<>]=|.",
    re.DOTALL | re.ASCII,
)
_OPERATORS = {*"+-*/%^<>,[", "==", "!=", "<=", ">=", "and", "or", "unless", "atan2"}
_RANGE = re.compile(r"\[([^\]]*)")
_DURATION = re.compile(r"[0-9]{1,9}(\.[0-9]+)?|([0-9]{1,9}(ms|[smhdwy])){1,7}")
_LENIENT_AGGREGATIONS = {"sum", "min", "max", "avg"}

_ESCAPE = re.compile(r"\\(x[0-9a-fA-F]{2}|u[0-9a-fA-F]{4}|U[0-9a-fA-F]{8}|[0-3][0-7]{2}|.)")
_SHORT_ESCAPES = dict(zip("abfnrtv\\\"'", "\a\b\f\n\r\t\v\\\"'", strict=True))


@dataclass(frozen=True)
class Masked:
    tokens: list[str]
    strings: list[str]

    @property
    def standard(self) -> str:
        return "".join(self.tokens)

    @property
    def lenient(self) -> str:
        """With SlimFaas's `max(a, b)` and `sum(1)` in a shape that the parser accepts.

        Each argument is followed by a marker, as in `max((a) + END + (b) + END)`. The sum is a
        vector whatever the arguments are, and the compiler takes it apart again.
        """
        parts: list[str] = []
        rewritten: list[bool] = []  # for each open bracket
        aggregating: set[int] = set()  # the depths at which an aggregation awaits its arguments
        previous = ""
        for token in self.tokens:
            word, depth = token.lower(), len(rewritten)
            if word in _LENIENT_AGGREGATIONS:
                aggregating.add(depth)
            elif word in ("(", "{"):
                rewritten.append(word == "(" and depth in aggregating and previous not in ("by", "without"))
                if rewritten[-1]:
                    aggregating.discard(depth)
                    token = "(("
            elif word not in (" ", "by", "without"):
                aggregating.discard(depth)
                if word == "," and depth and rewritten[-1]:
                    token = f") + {ARGUMENT_END} + ("
                elif word in (")", "}") and depth and rewritten.pop():
                    token = f") + {ARGUMENT_END})"
            parts.append(token)
            previous = previous if word == " " else word
        return "".join(parts)

    def unmask(self, text: str) -> str:
        """The string that a number stands for. A name that was not quoted stands for itself."""
        return self.strings[int(text)] if text.isdigit() else text


def mask(query: str) -> Masked:
    _check_size(query)
    masked = Masked([], [])
    depth = operators = 0
    in_braces, previous = False, "("
    for match in _TOKEN.finditer(query):
        token = match[0]
        if match["string"]:
            masked.strings.append(_unquote(token))
            token = f'"{len(masked.strings) - 1}"'
        elif match["blank"]:
            token = " "
        elif token in "\"'`":
            raise QueryError(f"the quote at character {match.start() + 1} of the query is never closed")
        elif token == "$":
            raise QueryError('${app} and ${namespace} work only inside quotes, as in job="${app}"')
        elif token == ARGUMENT_END:
            raise QueryError(f"the name {ARGUMENT_END} is reserved")
        elif token == "@":
            raise unsupported("the @ modifier")
        elif token.lower() == "offset" and not in_braces and previous not in "(,":  # else it is a name
            raise unsupported("offset")
        elif token in "{}":
            in_braces = token == "{"
        elif token in "()":
            depth = depth + 1 if token == "(" else max(0, depth - 1)
        elif token.lower() in _OPERATORS and not (in_braces and token in (",", "!=")):
            operators += 1
        if depth > MAX_NESTING:
            raise QueryError(f"the query is nested more than {MAX_NESTING} deep; simplify it")
        if operators > MAX_OPERATORS:
            raise QueryError(f"the query has more than {MAX_OPERATORS} operators; simplify it")
        masked.tokens.append(token)
        previous = previous if token == " " else token
    if len(masked.strings) > MAX_MATCHERS:
        raise QueryError(f"the query has more than {MAX_MATCHERS} label matchers; simplify it")
    _check_ranges(masked.standard)
    return masked


def _check_ranges(text: str) -> None:
    for inside in _RANGE.findall(text):
        if ":" in inside:
            raise unsupported("a subquery")
        if not _DURATION.fullmatch(inside.strip()):
            raise QueryError(f"the query has the range [{inside[:30]}]; expected one such as [30s] or [5m]")


def _check_size(query: str) -> None:
    try:
        size = len(query[: MAX_BYTES + 1].encode())
    except UnicodeEncodeError as error:
        raise QueryError("the query is not valid Unicode") from error
    if size > MAX_BYTES:
        raise QueryError(f"the query is longer than {MAX_BYTES} bytes; shorten it")
    if not query.strip():
        raise QueryError("query is required")


def _unquote(token: str) -> str:
    return token[1:-1] if token[0] == "`" else _ESCAPE.sub(_unescape, token[1:-1])


def _unescape(match: re.Match[str]) -> str:
    code = match[1]
    if code in _SHORT_ESCAPES:
        return _SHORT_ESCAPES[code]
    if len(code) > 1:
        number = int(code, 8) if code[0].isdigit() else int(code[1:], 16)
        if number < 0xD800 or 0xDFFF < number <= 0x10FFFF:
            return chr(number)
    raise QueryError(f"the query has the unknown escape {match[0]}; for a backslash, write two")
