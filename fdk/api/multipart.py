"""The syntax of a multipart body (RFC 2046 and 7578), and of a header with parameters."""

import re
from collections.abc import Iterator

from fdk.api.errors import BadRequest, FormTooLarge
from fdk.api.multimap import Headers

MAX_PART_HEAD = 8 * 1024

# Older clients escape a quote with a backslash. Browsers leave a backslash alone, even a final one.
_PARAMETER = re.compile(r';\s*([^\s;=]+)\s*=\s*(?:"((?:[^"\\]|\\.)*)"(?=\s*(?:;|$))|"([^"]*)"|([^;]*))')
_ESCAPE = re.compile(r'\\(["\\])')


def split_header(header: str) -> tuple[str, dict[str, str]]:
    """`Text/Plain; Charset="x"` gives "text/plain" and {"charset": "x"}."""
    parameters: dict[str, str] = {}
    for name, escaped, quoted, bare in _PARAMETER.findall(header):
        parameters.setdefault(name.lower(), _ESCAPE.sub(r"\1", escaped) or quoted or bare.strip())
    return header.partition(";")[0].strip().lower(), parameters


def parts(body: bytes, boundary: bytes) -> Iterator[tuple[Headers, bytes]]:
    """Each part's headers and content. What precedes the first or follows the last is ignored."""
    if not boundary:
        raise BadRequest("the form's Content-Type has no boundary")
    delimiter = b"\r\n--" + boundary
    # At the very start, the delimiter has no line break before it.
    end = -2 if body.startswith(delimiter[2:]) else body.find(delimiter)
    if end == -1:
        raise BadRequest("the form does not contain the boundary that its Content-Type names")
    while not body.startswith(b"--", start := end + len(delimiter)):
        if (end := body.find(delimiter, start)) == -1:
            raise BadRequest("the form ends before its closing boundary")
        yield _part(body, start, end)


def _part(body: bytes, start: int, end: int) -> tuple[Headers, bytes]:
    # A part with no content may share its blank line with the next delimiter.
    head_end = body.find(b"\r\n\r\n", start, end + 2)
    if head_end == -1:
        raise BadRequest("a part of the form has no blank line after its headers")
    if head_end - start > MAX_PART_HEAD:
        raise FormTooLarge(f"a part of the form has more than {MAX_PART_HEAD >> 10} KiB of headers")
    head = body[start:head_end].decode("utf-8", "replace")
    padding, *lines = re.sub(r"\r\n[ \t]+", " ", head).split("\r\n")
    if padding.strip(" \t"):
        raise BadRequest("the form has text after a boundary, on the same line")
    fields = [line.partition(":") for line in lines]
    if not all(colon for _, colon, _ in fields):
        raise BadRequest("a part of the form has a header with no colon")
    return Headers((name.strip(), value.strip()) for name, _, value in fields), body[head_end + 4 : end]
