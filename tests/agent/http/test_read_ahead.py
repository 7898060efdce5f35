"""Bodies that are fetched before they are read."""

import random
from contextlib import aclosing

import pytest
import trio

from agent.http.messages import ClientGone, read_all
from agent.http.read_ahead import BufferSpace, ReadAhead
from tests.agent.fakes import Pieces

BODY = random.Random(1).randbytes(6 << 20)


def source(size=6 << 20):
    return Pieces(*(BODY[at : min(at + 100_000, size)] for at in range(0, size, 100_000)))


@pytest.mark.parametrize(
    ("size", "disk", "fetched", "joined"),
    [
        (100_000, 0, True, True),
        (1 << 20, 0, True, False),
        (len(BODY), 1 << 30, True, False),
        (len(BODY), 1 << 20, False, False),
    ],
)
async def test_it_comes_out_whole_however_much_room_there_is(tmp_path, size, disk, fetched, joined):
    room = BufferSpace(tmp_path, disk)
    async with aclosing(ReadAhead(source(size), room)) as body:
        assert (await body.fetch(), body.whole() is not None) == (fetched, joined)
        assert await read_all(body, size) == BODY[:size]
    assert room == BufferSpace(tmp_path, disk)


async def test_one_owner_leaves_room_for_another(tmp_path):
    room = BufferSpace(tmp_path, 8 << 20)
    greedy = [ReadAhead(source(), room, "greedy") for _ in range(3)]
    assert [await body.fetch() for body in greedy] == [True, False, False]
    other = ReadAhead(source(3 << 20), room, "other")
    assert await other.fetch()
    for body in *greedy, other:
        await body.aclose()


async def test_a_file_stops_at_its_own_limit(tmp_path):
    async with aclosing(ReadAhead(source(), BufferSpace(tmp_path, 1 << 30), largest_file=1 << 20)) as body:
        assert (await body.fetch(), await read_all(body, len(BODY))) == (False, BODY)


async def test_a_disk_that_cannot_be_written_only_stops_the_fetching(tmp_path):
    async with aclosing(ReadAhead(source(), BufferSpace(tmp_path / "gone", 1 << 30))) as body:
        assert (await body.fetch(), await read_all(body, len(BODY))) == (False, BODY)


@pytest.mark.parametrize("seed", range(3))
async def test_a_reader_that_comes_and_goes_gets_the_pieces_in_order(tmp_path, nursery, seed):
    chance, received = random.Random(seed), b""
    async with aclosing(ReadAhead(source(), BufferSpace(tmp_path, 1 << 30, memory=0))) as body:
        nursery.start_soon(body.fetch)
        while piece := await body.read():
            received += piece
            await trio.sleep(chance.choice([0] * 20 + [0.025]))
    assert received == BODY


async def test_a_body_that_breaks_off_gives_its_start_and_never_an_end(tmp_path):
    async with aclosing(ReadAhead(Pieces(b"start", OSError()), BufferSpace(tmp_path, 0))) as body:
        with pytest.raises(OSError):  # noqa: PT011
            await body.fetch()
        assert await body.read() == b"start"
        with pytest.raises(ClientGone):
            await body.read()


async def test_a_pause_can_end_the_fetching_and_the_rest_then_passes_through(tmp_path, autojump_clock):
    async with aclosing(ReadAhead(Pieces(b"a", 0.5, b"b", 9, b"c"), BufferSpace(tmp_path, 0))) as body:
        assert (await body.fetch(longest_pause=1), trio.current_time()) == (False, 1.5)
        assert await read_all(body, 10) == b"abc"
