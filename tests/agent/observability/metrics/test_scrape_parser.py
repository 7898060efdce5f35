import math

import pytest

from agent.observability.metrics.text_format import (
    MAX_BYTES,
    MAX_LINE,
    MAX_SAMPLES,
    Sample,
    ScrapeError,
    ScrapeParser,
)

BODY = (
    "# HELP calls How many.\n"
    "# TYPE calls counter\n"
    "calls 1\r\n"
    'calls{code="200",path="/é,}\\"\\\\n\\n"} 2.5e3 1700000000000\n'
    "\n"
    '  calls { code = "500" , empty="", }\t-3\n'
    "calls_other{broken 4\ncalls.dotted 4\n<html>\n"
    'seconds_bucket{le="+Inf"} +Inf # {trace="a"} 1\n'
    "calls{} 5"
).encode()


def parse(body, size=65536):
    parser = ScrapeParser({"calls", "seconds_bucket"})
    for start in range(0, len(body), size):
        parser.feed(body[start : start + size])
    return parser.finish()


@pytest.mark.parametrize("size", [1, 7, len(BODY)])
def test_requested_names_are_read_whole_or_in_pieces(size):
    assert parse(BODY, size) == [
        Sample("calls", frozenset(), 1),
        Sample("calls", frozenset({("code", "200"), ("path", '/é,}"\\n\n')}), 2500),
        Sample("calls", frozenset({("code", "500")}), -3),
        Sample("seconds_bucket", frozenset({("le", "+Inf")}), math.inf),
        Sample("calls", frozenset(), 5),
    ]


@pytest.mark.parametrize(
    "line",
    [
        b"calls",
        b"calls many",
        b"calls{a=1} 1",
        b'calls{a="1" 1',
        b'calls{a="1} 1',
        b'calls{a="1" b="2"} 1',
        b'calls{a="1",a="2"} 1',
        b'calls{a="\xff"} 1',
    ],
)
def test_a_malformed_line_of_a_requested_name_is_shown(line):
    with pytest.raises(ScrapeError, match="have the line 'calls") as caught:
        parse(b"calls 1\n" + line + b"\n")
    assert caught.value.reason == "parse"


@pytest.mark.parametrize(
    ("at_the_limit", "more", "named"),
    [
        (lambda: (b"#" * 1023 + b"\n") * (MAX_BYTES // 1024), b"#", "8 MiB"),
        (lambda: b"#" * MAX_LINE, b"#", "64 KiB"),
        (lambda: b"#" * MAX_LINE, b"#\n", "64 KiB"),
        (lambda: b"calls 1\n" * MAX_SAMPLES, b"calls 1", "10,000 series"),
    ],
)
def test_limits(at_the_limit, more, named):
    parse(at_the_limit())
    with pytest.raises(ScrapeError, match=named) as caught:
        parse(at_the_limit() + more)
    assert caught.value.reason == "response_too_large"
