"""Reading and writing the heads of plain HTTP/1.1 messages, on httptools. No I/O.

A message is plain if its head arrives in one piece, is spelt in the usual way, and asks for nothing
special: no chunks, upgrade, 100-continue or close. For any other, these give None and h11 takes over.
So the two parsers can never disagree about an odd message, since only h11 ever accepts one.
"""

from __future__ import annotations

from httptools import HttpParserError, HttpParserUpgrade, HttpRequestParser, HttpResponseParser

from fdk.wire import Headers

_SPECIAL = frozenset([b"transfer-encoding", b"upgrade", b"expect", b"connection", b"content-length", b"host"])


class _Collector:
    __slots__ = ("headers", "hosts", "length", "plain")

    def __init__(self) -> None:
        self.headers: Headers = []
        self.length: int | None = None
        self.hosts = 0
        self.plain = True

    def on_header(self, name: bytes, value: bytes) -> None:
        value = value.strip(b" \t")
        self.headers.append((name, value))
        if (lower := name.lower()) in _SPECIAL:
            if lower == b"host":
                self.hosts += 1
            elif lower == b"content-length" and value.isdigit() and len(value) < 19:
                self.length = int(value)
            elif lower != b"connection" or value.lower() != b"keep-alive":
                self.plain = False


def read_request(head: bytes) -> tuple[bytes, bytes, Headers, int | None] | None:
    """The method, target, headers and any Content-Length. `head` ends with its blank line."""
    method, _, target = head[: head.find(b" HTTP/1.1\r\n")].partition(b" ")
    parser = HttpRequestParser(found := _Collector())
    if _feed(parser, head, found) and found.hosts == 1 and method == parser.get_method() and _is_path(target):
        return method, target, found.headers, found.length
    return None


def read_response(head: bytes) -> tuple[int, Headers, int] | None:
    """The status, headers and Content-Length, of a response that has a body unless it is to a HEAD."""
    parser = HttpResponseParser(found := _Collector())
    if head.startswith(b"HTTP/1.1 ") and head[12:13] == b" " and _feed(parser, head, found):
        status, reason = parser.get_status_code(), head[13 : head.find(b"\r\n")]
        usual = (
            status >= 200 and status not in (204, 304) and reason.isascii() and reason.decode().isprintable()
        )
        if usual and found.length is not None:
            return status, found.headers, found.length
    return None


def write_head(first_line: bytes, headers: Headers) -> bytes:
    head = b"\r\n".join([first_line, *map(b": ".join, headers), b"\r\n"])
    lines = len(headers) + 2
    if head.count(b"\n") != lines or head.count(b"\r") != lines or b"\0" in head:
        raise ValueError("a header holds a line break or a NUL")
    return head


def write_chunk(piece: bytes) -> bytes:
    """No bytes make the last chunk."""
    return b"%x\r\n%b\r\n" % (len(piece), piece)


def _feed(parser: HttpRequestParser | HttpResponseParser, head: bytes, found: _Collector) -> bool:
    try:
        parser.feed_data(head)
    except (HttpParserError, HttpParserUpgrade):
        return False
    return found.plain and head.count(b"\n") == len(found.headers) + 2  # so that no line is folded


def _is_path(target: bytes) -> bool:
    return target[:1] == b"/" and target.isascii() and b" " not in target and target.decode().isprintable()
