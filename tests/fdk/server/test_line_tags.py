import io
import tempfile
from concurrent.futures import ThreadPoolExecutor
from contextvars import Context
from threading import RLock

import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from fdk.api import current
from fdk.server.output import LineTagger


@pytest.fixture
def log(tmp_path):
    return tmp_path / "log"


@pytest.fixture
def tagger(log):
    with log.open("wb") as file:
        yield LineTagger(file.fileno(), "<stdout>")


@settings(
    derandomize=True,
    max_examples=100,
    database=None,
    deadline=None,
)
@given(st.lists(st.text("a\n", max_size=4)))
def test_each_line_has_one_tag_however_it_is_written(writes):
    with tempfile.TemporaryFile() as file:
        tagger = LineTagger(file.fileno(), "<stdout>")
        tagger.retag(b">")
        for text in writes:
            assert tagger.write(text.encode()) == len(text)
        tagger.retag(b"")
        file.seek(0)
        assert file.read().decode() == "".join(f">{line}\n" for line in "".join(writes).splitlines())


def test_an_unfinished_line_is_not_credited_to_the_next_call(tagger, log):
    tagger.write(b"loading")
    tagger.retag(b">")
    tagger.write(b"called\n")
    assert log.read_bytes() == b"loading\n>called\n"


def test_a_silent_call_writes_nothing(tagger, log):
    tagger.retag(b">")
    tagger.flush()
    tagger.retag(b"")
    assert log.read_bytes() == b""


def test_an_endless_line_is_not_held_in_memory(tagger, log):
    tagger.write(bytes(100_000))
    assert log.stat().st_size == 100_000


def test_a_discarded_wrapper_does_not_close_the_stream(tagger, log):
    io.TextIOWrapper(tagger).close()
    print("still open", file=io.TextIOWrapper(tagger), flush=True)
    assert log.read_bytes() == b"still open\n"


def context_of_call(tag):
    call, context = current.Call(), Context()
    call.tag = tag
    context.run(current.call.set, call)
    return context


def test_calls_side_by_side_do_not_share_an_unfinished_line(tagger, log):
    tagger.share(RLock())
    first, second = context_of_call(b"1>"), context_of_call(b"2>")
    first.run(tagger.write, b"one")
    first.run(tagger.flush)
    second.run(tagger.write, b"two\nand")
    tagger.write(b"nobody's")
    first.run(tagger.write, b" more\n")
    second.run(tagger.retag, b"")
    tagger.end_lines()
    assert log.read_bytes() == b"2>two\n1>one more\n2>and\nnobody's\n"


def test_the_unfinished_lines_of_calls_side_by_side_are_bounded(tagger, log):
    tagger.share(RLock())
    for number in range(1025):
        context_of_call(b"%d>" % number).run(tagger.write, b"x")
    tagger.write(b"\n" + bytes(100_000))
    assert log.read_bytes() == b"0>x\n\n" + bytes(100_000) + b"\n"


def test_threads_do_not_tear_lines(tagger, log):
    lines = [b"%d\n" % number for number in range(500)]
    tagger.retag(b">")
    with ThreadPoolExecutor(4) as pool:
        pool.map(tagger.write, lines)
    assert sorted(log.read_bytes().splitlines(keepends=True)) == sorted(b">" + line for line in lines)
