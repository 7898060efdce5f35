"""A WebSocket's bytes on their way through, on streams in memory."""

import pytest
import trio
from hypothesis import given, settings
from hypothesis import strategies as st
from trio.testing import lockstep_stream_pair, memory_stream_pair, wait_all_tasks_blocked
from wsproto.frame_protocol import FrameProtocol

from agent.http.connection import ClientConnection
from agent.http.frames import FrameTracker, close_frame
from agent.http.messages import Request
from agent.http.tunnel import CALLER_CHECK, GRACE, UPGRADE_HEADERS, End, Tunnel

HELLO = b"\x81\x05hello"
CLOSE = b"\x88\x05\x03\xe9bye"


@settings(max_examples=200, derandomize=True, deadline=None, database=None)
@given(
    st.booleans(),
    st.lists(st.sampled_from([0, 1, 125, 126, 65535, 65536]), min_size=1, max_size=4),
    st.data(),
)
def test_the_end_of_a_frame_is_found_however_the_bytes_are_split(masked, sizes, data):
    sender, stream, ends = FrameProtocol(client=masked, extensions=[]), b"", [0]
    for size in sizes:
        stream += sender.send_data(b"\x88" * size)
        ends.append(len(stream))
    near_a_header = st.builds(int.__add__, st.sampled_from(ends), st.integers(0, 15))
    cuts = sorted(min(cut, len(stream)) for cut in data.draw(st.lists(near_a_header, max_size=6)))
    frames, at = FrameTracker(), 0
    for cut in cuts:
        at += frames.follow(stream[at:cut])
        assert (at, frames.between_frames) == (cut, cut in ends)
    assert at + frames.follow(stream[at:], to_boundary=True) == min(end for end in ends if end >= at)
    assert (frames.between_frames, frames.saw_close) == (True, False)


@pytest.mark.parametrize("mask", [b"", b"abcd"])
def test_a_close_frame_can_be_read(mask):
    reader = FrameProtocol(client=not mask, extensions=[])
    reader.receive_bytes(close_frame(1008, "revoked", mask))
    assert [frame.payload for frame in reader.received_frames()] == [(1008, "revoked")]


class Rig:
    def __init__(self, nursery, pair=memory_stream_pair, early=(b"", b""), callers=None):
        (self.caller, to_caller), (self.server, to_server) = callers or pair(), pair()
        self.tunnel, self.over = Tunnel(End(to_server, early[1])), trio.Event()
        nursery.start_soon(self._run, End(to_caller, early[0]))

    async def _run(self, caller):
        await self.tunnel.run(caller)
        self.over.set()


async def rest_of(stream):
    return b"".join([data async for data in stream])


async def test_early_bytes_come_first_and_silence_ends_nothing(autojump_clock, nursery):
    rig = Rig(nursery, early=(b"\x81\x01a", b"\x81\x01b"))
    await trio.sleep(3600)
    await rig.server.send_all(HELLO)
    await rig.server.send_eof()
    assert (await rest_of(rig.server), await rest_of(rig.caller)) == (b"\x81\x01a", b"\x81\x01b" + HELLO)
    await rig.over.wait()
    assert trio.current_time() == 3600 + GRACE  # the caller never hung up


@pytest.mark.parametrize("sender", ["caller", "server"])
async def test_a_peer_that_does_not_read_stops_the_other_after_one_read(autojump_clock, nursery, sender):
    rig, sent = Rig(nursery, lockstep_stream_pair), 0
    with trio.move_on_after(3600):
        while True:
            await getattr(rig, sender).send_all(HELLO)
            sent += 1
    assert (sent, rig.over.is_set()) == (1, False)


@pytest.mark.parametrize("cut", range(1, len(HELLO) + 1))
async def test_a_close_follows_the_frame_under_way_and_nothing_follows_it(autojump_clock, nursery, cut):
    rig = Rig(nursery)
    await rig.server.send_all(HELLO[:cut])
    await wait_all_tasks_blocked()
    rig.tunnel.close(1001, "bye")
    rig.tunnel.close(1008, "too late")
    await rig.server.send_all(HELLO[cut:] + HELLO)
    assert (await rest_of(rig.caller), trio.current_time()) == (HELLO + CLOSE, 0)


async def test_a_frame_that_never_ends_does_not_keep_it_open(autojump_clock, nursery):
    rig = Rig(nursery, early=(b"", HELLO[:4]))
    await wait_all_tasks_blocked()
    rig.tunnel.close(1001, "bye")
    assert (await rest_of(rig.caller), trio.current_time()) == (HELLO[:4], GRACE)


async def test_no_second_close_is_sent(autojump_clock, nursery):
    rig = Rig(nursery, early=(b"", CLOSE))
    await wait_all_tasks_blocked()
    rig.tunnel.close(1008, "revoked")
    assert await rest_of(rig.caller) == CLOSE


async def test_a_caller_that_leaves_is_noticed_though_the_server_takes_nothing(autojump_clock, nursery):
    ours, theirs = map(trio.SocketStream, trio.socket.socketpair())
    async with theirs:
        rig = Rig(nursery, lockstep_stream_pair, early=(HELLO, b""), callers=(ours, theirs))
        await wait_all_tasks_blocked()
        await ours.aclose()
        await rig.over.wait()
    assert trio.current_time() == CALLER_CHECK + 2 * GRACE


async def test_what_a_server_sends_with_its_101_is_kept():
    ours, theirs = map(trio.SocketStream, trio.socket.socketpair())
    async with ours, theirs:
        connection = ClientConnection(ours, 1000, upgrading=True)
        await connection.send_request(Request(b"GET", b"/", [(b"Host", b"h"), *UPGRADE_HEADERS]))
        await theirs.send_all(
            b"HTTP/1.1 103 Hints\r\n\r\nHTTP/1.1 101 OK\r\nUpgrade: websocket\r\n\r\n" + HELLO
        )
        response = await connection.receive_response()
    assert (response.status, response.headers, connection.unparsed) == (101, UPGRADE_HEADERS[:1], HELLO)
