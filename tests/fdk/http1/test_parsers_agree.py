"""Whatever the bytes, and however they are cut up, the codec on httptools does what the one on h11 does."""

import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from fdk.http1.codec import Head, Malformed
from fdk.http1.h11_codec import H11Codec
from fdk.http1.httptools_codec import HttptoolsCodec

seeded = settings(max_examples=1000, derandomize=True, deadline=None)


def mostly(usual, *odd):
    return st.sampled_from([usual] * 3 * len(odd) + list(odd))


REQUEST_LINES = st.tuples(
    mostly(b"POST", b"GET", b"HEAD", b"BREW", b"CONNECT", b"get", b"\r\nGET", b"PRI"),
    mostly(b" /a?b=%2F", b" *", b" http://h/a", b"  /a", b" /\xc3\xa9", b" /a b", b" /\t", b" /#x", b' /"{}'),
    mostly(b" HTTP/1.1", b" HTTP/1.0", b" HTTP/2.0", b" HTTP/1.1 ", b""),
).map(b"".join)
STATUS_LINES = st.tuples(
    mostly(b"HTTP/1.1", b"HTTP/1.0", b"\r\nHTTP/1.1"),
    mostly(b" 200", b" 204", b" 304", b" 100", b" 101", b" 999", b" 20", b" 0200", b" 099"),
    mostly(b" OK", b"", b" ", b" \xff", b" a\x00b", b" a\x0bb"),
).map(b"".join)
HEADERS = st.sampled_from(
    [b"A: 1", b"a:2", b"Empty:", b"Set-Cookie: a=1; b", b"Padded: \t x \t", b"Connection: Keep-Alive"] * 6
    + [
        *(b"Connection: close", b"Connection: keep-alive, Upgrade", b"Upgrade: websocket", b"Host: again"),
        *(
            b"Expect: 100-continue",
            b"Transfer-Encoding: chunked",
            b"Transfer-Encoding: gzip",
            b"Proxy-Connection: close",
        ),
        *(
            b"Content-Length: " + value
            for value in (b"5", b"05", b"5, 5", b"6", b"+5", b"-1", b"", b"9" * 20)
        ),
        *(
            b" folded",
            b"Bad Name: 1",
            b"Spaced : 1",
            b": 1",
            b"High: \xff",
            b"Nul: \x00",
            b"Vt: \x0b",
            b"Del: \x7f",
        ),
        *(b"Bare: a\nB: b", b"Cr: a\rb", b"Long: " + b"x" * 300),
    ]
)
BODIES = mostly(b"hello", b"", b"hel", b"hello!!", b"5\r\nhello\r\n0\r\n\r\n")


@st.composite
def streams(draw, first_lines):
    """One or two messages, perhaps with a byte changed, in one or two pieces."""
    data = b""
    for _ in range(draw(st.integers(1, 2))):
        usual = draw(mostly([b"Host: h", b"Content-Length: 5"], [b"Host: h"], [b"Content-Length: 5"]))
        lines = [draw(first_lines), *usual, *draw(st.lists(HEADERS, max_size=3)), b"", draw(BODIES)]
        data += draw(mostly(b"\r\n", b"\n")).join(lines)
    if draw(mostly(False, True)):
        at = draw(st.integers(0, len(data) - 1))
        data = data[:at] + draw(st.binary(min_size=1, max_size=1)) + data[at + 1 :]
    cut = draw(st.integers(0, 2 * len(data)))
    return [piece for piece in (data[:cut], data[cut:]) if piece]


def transcript(kind, pieces, serving, method=b"POST", length=2, status=200):
    """All that a connection would learn from this codec, and all that it would send."""
    codec, pieces, seen = kind(serving=serving, max_head=256), iter(pieces), []

    def send(head, body):
        seen.append(head + (codec.encode_piece(body) if body else b"") + codec.encode_end())

    try:
        while True:
            if not serving:
                send(codec.encode_request(method, b"/", [(b"Host", b"h")], length), b"ok")
            while not isinstance(head := codec.next_head(), Head):
                codec = head or codec
                if not head:
                    codec.feed(next(pieces, b""))
            seen.append((head.method, head.target, head.status, list(head.headers), head.length))
            body, ended = codec.next_pieces()
            while not ended:
                codec.feed(next(pieces, b""))
                piece, ended = codec.next_pieces()
                body += piece
            seen.append(body)
            if head.method == b"CONNECT":
                return seen
            if serving:
                answer = codec.encode_response(
                    status, b"Reason", [(b"A", b"1")], None if status == 204 else length
                )
                send(answer, b"" if head.method == b"HEAD" or status == 204 else b"ok")
            if not codec.keeps_alive or (not serving and codec.unparsed):
                return seen
            codec = codec.for_next_exchange()
    except EOFError:
        return [*seen, "closed"]
    except Malformed as error:
        return [*seen, error.status]


@seeded
@given(streams(REQUEST_LINES), st.sampled_from([2, None]), mostly(200, 204, 799))
def test_on_requests(pieces, length, status):
    quick, reference = (
        transcript(kind, pieces, True, length=length, status=status) for kind in (HttptoolsCodec, H11Codec)
    )
    assert quick == reference


@seeded
@given(streams(STATUS_LINES), mostly(b"POST", b"HEAD"), st.sampled_from([2, None]))
def test_on_responses(pieces, method, length):
    quick, reference = (
        transcript(kind, pieces, False, method, length) for kind in (HttptoolsCodec, H11Codec)
    )
    assert quick == reference


def test_usual_messages_are_not_handed_to_h11():
    for serving, first_line in [(True, b"POST /a?b HTTP/1.1"), (False, b"HTTP/1.1 200 OK")]:
        codec = HttptoolsCodec(serving=serving, max_head=1000)
        codec.feed(first_line + b"\r\nHost: h\r\nConnection: keep-alive\r\nContent-Length: 2\r\n\r\nok")
        assert isinstance(codec.next_head(), Head)


@pytest.mark.parametrize("kind", [HttptoolsCodec, H11Codec])
@pytest.mark.parametrize("value", [b"a\r\nB: b", b"a\nb", b"a\rb", b"a\0b"])
def test_neither_writes_a_header_that_could_become_two(kind, value):
    with pytest.raises(Exception, match=r"(?i)line break|illegal"):
        kind(serving=False, max_head=1000).encode_request(b"GET", b"/", [(b"Host", b"h"), (b"A", value)], 0)


def test_a_head_request_that_is_refused_gets_no_body():
    codec = H11Codec(serving=True, max_head=1000)
    codec.feed(b"HEAD / HTTP/1.1\r\nHost: h\r\nContent-Length: 1\r\nTransfer-Encoding: chunked\r\n\r\n")
    with pytest.raises(Malformed):
        codec.next_head()
    sent = codec.encode_response(400, b"Bad", [], 2) + codec.encode_piece(b"no") + codec.encode_end()
    assert sent.endswith(b"Content-Length: 2\r\n\r\n")
