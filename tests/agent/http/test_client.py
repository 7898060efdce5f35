"""Our side of a connection to a function, and how we tell that a caller has left."""

import select
from types import SimpleNamespace

import pytest
import trio
from trio.testing import lockstep_stream_pair, memory_stream_pair, wait_all_tasks_blocked

from agent.http.client import NotSent, round_trip
from agent.http.connection import ClientConnection, ServerConnection
from agent.http.exchange import Exchange
from agent.http.messages import Request, Response, ServerFault, ServerGone, read_all
from agent.settings import Limits
from tests.agent.fakes import Pieces

OK = b"HTTP/1.1 200 OK\r\n"
SIZED = OK + b"Content-Length: 3\r\n\r\nabc"


def connected(pair=memory_stream_pair):
    ours, theirs = pair()
    ours.socket = SimpleNamespace(close=None)
    return ClientConnection(ours, max_head=100), theirs


async def fetch(connection, body=b"", method=b"POST"):
    answers = []

    async def keep(response):
        answers.append((response.status, await read_all(response.body, 1_000_000)))

    await round_trip(connection, Request(method, b"/call", [(b"Host", b"h")], body), keep)
    return answers[0]


async def play(server, data, size):
    await server.receive_some()
    for start in range(0, len(data), size):
        await server.send_all(data[start : start + size])
        await wait_all_tasks_blocked()
    await server.send_eof()


@pytest.mark.parametrize("size", [1, 7, 1000])
@pytest.mark.parametrize(
    ("data", "reusable"),
    [
        (SIZED, True),
        (b"HTTP/1.1 100 Continue\r\n\r\n" + SIZED, True),
        (OK + b"Transfer-Encoding: chunked\r\n\r\n1\r\na\r\n2\r\nbc\r\n0\r\n\r\n", True),
        (OK + b"Connection: close\r\nContent-Length: 3\r\n\r\nabc", False),
        (OK + b"\r\nabc", False),
    ],
)
async def test_each_framing_of_a_response(autojump_clock, nursery, size, data, reusable):
    connection, server = connected()
    nursery.start_soon(play, server, data, size)
    assert await fetch(connection) == (200, b"abc")
    assert (connection.answered, connection.reusable) == (True, reusable)


async def test_bytes_beyond_the_response_spoil_the_connection(autojump_clock):
    connection, server = connected()
    await server.send_all(SIZED + SIZED)
    assert (await fetch(connection), connection.reusable) == ((200, b"abc"), False)


@pytest.mark.parametrize("size", [1, 1000])
@pytest.mark.parametrize(
    ("data", "fault"),
    [
        (b"", ServerGone),
        (SIZED[:10], ServerGone),
        (SIZED[:-1], ServerGone),
        (OK + b"Transfer-Encoding: chunked\r\n\r\n1\r\na\r\n", ServerGone),
        (b"Hello, world\r\n\r\n", ServerFault),
        (OK + b"Long: " + b"x" * 100 + b"\r\n\r\n", ServerFault),
    ],
)
async def test_a_broken_response_is_never_one_to_retry(autojump_clock, nursery, size, data, fault):
    connection, server = connected()
    nursery.start_soon(play, server, data, size)
    with pytest.raises(ServerFault) as raised:
        await fetch(connection)
    assert (raised.type, connection.reusable) == (fault, False)


async def test_a_request_that_could_not_leave_may_be_retried(autojump_clock):
    connection, server = connected(lockstep_stream_pair)
    await server.aclose()
    with pytest.raises(NotSent):
        await fetch(connection, b"abc")


@pytest.mark.parametrize(
    ("method", "body", "rest"),
    [
        (b"GET", b"", b"\r\n"),
        (b"POST", b"", b"Content-Length: 0\r\n\r\n"),
        (b"POST", Pieces(b"a", b"b", length=2), b"Content-Length: 2\r\n\r\nab"),
        (b"POST", Pieces(b"a"), b"Transfer-Encoding: chunked\r\n\r\n1\r\na\r\n0\r\n\r\n"),
    ],
)
async def test_a_request_is_framed_by_its_body(autojump_clock, method, body, rest):
    connection, server = connected()
    await connection.send_request(Request(method, b"/call", [(b"Host", b"h")], body))
    assert await server.receive_some() == method + b" /call HTTP/1.1\r\nHost: h\r\n" + rest


async def test_a_server_that_answers_while_it_reads_does_not_deadlock(autojump_clock, nursery):
    async def echo():
        theirs = ServerConnection(server, max_head=100, write_timeout=5)
        await theirs.send_response(Response(200, [], (await theirs.receive_request()).body))

    connection, server = connected(lockstep_stream_pair)  # no buffer at all
    nursery.start_soon(echo)
    assert await fetch(connection, Pieces(*[b"0123456789"] * 20)) == (200, b"0123456789" * 20)


@pytest.mark.skipif(not hasattr(select, "POLLRDHUP"), reason="only Linux reports a half-closed socket")
@pytest.mark.parametrize(
    ("left", "version", "interim"),
    [(False, b"1.1", b"HTTP/1.1 100 Continue\r\n\r\n"), (False, b"1.0", b""), (True, b"1.1", b"")],
)
async def test_a_caller_that_only_finished_sending_is_told_from_one_that_left(
    left, version, interim, mock_clock
):
    ours, caller = map(trio.SocketStream, trio.socket.socketpair())
    async with ours, caller:
        await caller.send_all(b"GET / HTTP/%b\r\nHost: h\r\n\r\n" % version)
        connection = ServerConnection(ours, max_head=100, write_timeout=5)
        exchange = Exchange(connection, await connection.receive_request(), Limits())
        assert not exchange.gone()
        await (caller.aclose() if left else caller.send_eof())
        mock_clock.jump(1)
        assert [exchange.gone(), exchange.gone()] == [left, left]
        if not left:
            await exchange.respond(Response(200, [(b"Date", b"today")], b"abc"))
            received = (await caller.receive_some()).replace(b"Connection: close\r\n", b"")
            assert received == interim + OK + b"Date: today\r\nContent-Length: 3\r\n\r\nabc"


@pytest.mark.skipif(not hasattr(select, "POLLRDHUP"), reason="only Linux reports a half-closed socket")
async def test_a_caller_on_http_1_0_that_closes_after_a_wait_has_left(mock_clock):
    ours, caller = map(trio.SocketStream, trio.socket.socketpair())
    async with ours, caller:
        await caller.send_all(b"GET / HTTP/1.0\r\n\r\n")
        connection = ServerConnection(ours, max_head=100, write_timeout=5)
        exchange = Exchange(connection, await connection.receive_request(), Limits())
        mock_clock.jump(1)
        assert not exchange.gone()
        await caller.send_eof()  # all that TCP shows of a close
        assert [exchange.gone(), exchange.gone()] == [True, True]
