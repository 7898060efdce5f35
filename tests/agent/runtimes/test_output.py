"""What an instance prints, as lines that are credited to calls."""

import logging

import pytest
import trio

from agent.dispatch.call import Call
from agent.runtimes.output import Output

CUT = " [cut: --max-log-line]"


@pytest.fixture
def output(caplog):
    caplog.set_level(logging.INFO, "slimfn")
    return Output("f", max_line=10)


@pytest.mark.parametrize("size", [1, 7, 10_000])
@pytest.mark.parametrize(
    ("data", "lines"),
    [
        ("Köln\r\n\n100%s\nno end".encode(), ["Köln", "", "100%s", "no end"]),
        (b"\xff\n", ["\\xff"]),
        (b"\x1eID\x1e0123456789\n0123456789a\n", ["0123456789", "0123456789" + CUT]),
        (b"x" * 500 + b"\nnext\n" + b"y" * 500, ["x" * 10 + CUT, "next", "y" * 10 + CUT]),
    ],
    ids=["text", "not text", "at the limit", "far over it"],
)
async def test_lines_are_the_same_however_they_arrive(autojump_clock, output, caplog, size, data, lines):
    for start in range(0, len(data), size):
        await output.feed(data[start : start + size])
    output.flush()
    assert caplog.messages == lines


async def test_a_line_belongs_to_its_tag_or_else_to_the_call_of_the_moment(autojump_clock, output, caplog):
    await output.feed(b"loading\n")
    output.begin_call(call := Call(b"GET", b"", b"/", b"", [], b"", id="B"))
    await trio.sleep(100)
    await output.feed(b"\x1eA\x1etagged\nuntagged\n")
    output.end_call(call)
    await trio.sleep(0.1)
    await output.feed(b"late\n")
    await trio.sleep(1)
    await output.feed(b"idle\n")
    assert [(record.function, record.call_id, record.message) for record in caplog.records] == [
        ("f", None, "loading"),
        ("f", "A", "tagged"),
        ("f", "B", "untagged"),
        ("f", "B", "late"),
        ("f", None, "idle"),
    ]


async def test_an_untagged_line_has_no_call_while_calls_overlap(autojump_clock, output, caplog):
    first, second, third = (Call(b"GET", b"", b"/", b"", [], b"", id=name) for name in "ABC")
    output.begin_call(first)
    output.begin_call(second)
    await output.feed(b"\x1eA\x1etagged\nboth\n")
    output.end_call(first)
    output.end_call(second)
    await output.feed(b"late\n")
    output.begin_call(third)
    await output.feed(b"alone\n")
    assert [record.call_id for record in caplog.records] == ["A", None, None, "C"]


async def test_a_flood_is_slowed_and_loses_nothing(autojump_clock, output, caplog):
    await output.feed(b"x\n" * 400)
    assert (len(caplog.records), trio.current_time()) == (400, pytest.approx(0.02))
