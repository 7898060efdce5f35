"""The HTTP server on streams in memory: fragments, stalls, limits and failures."""

import json
import re

import pytest
import trio
from trio.testing import lockstep_stream_pair, memory_stream_pair, wait_all_tasks_blocked

from agent.errors import UserError
from agent.http.messages import HttpError, Response, read_all
from agent.http.server import Server, listen
from agent.settings import Limits
from tests.agent.fakes import Pieces

GET = b"GET / HTTP/1.1\r\nHost: h\r\n\r\n"
POST = b"POST / HTTP/1.1\r\nHost: h\r\n"
CHUNKED = POST + b"Transfer-Encoding: chunked\r\n\r\n"
CLOSE = b"Connection: close"

in_any_fragments = pytest.mark.parametrize("size", [1, 7, 10_000])


async def echo(exchange):
    await exchange.respond(Response(200, [], await read_all(exchange.body, 10_000)))


def answering(*arguments):
    return lambda exchange: exchange.respond(Response(*arguments))


def message(status, body=b"", *headers):
    return b"\r\n".join([b"HTTP/1.1 " + status, *headers, b"", body])


def ok(body):
    return message(b"200 OK", body, b"Content-Length: %d" % len(body))


def undated(data):
    return re.sub(rb"Date: [^\r]+ GMT\r\n", b"", bytes(data))


def refusal(data):
    head, _, body = data.partition(b"\r\n\r\n")
    return int(head.split()[1]), json.loads(body)["message"]


def connect(nursery, server, pair=memory_stream_pair):
    ours, theirs = pair()
    nursery.start_soon(server.serve, theirs)
    return ours


async def rest_of(stream):
    return undated(b"".join([data async for data in stream]))


async def converse(nursery, data, handler=echo, size=10_000, **limits):
    """All that the server sends until it closes the connection."""
    stream = connect(nursery, Server(handler, Limits(**limits)))
    for start in range(0, len(data), size):
        await stream.send_all(data[start : start + size])
        await wait_all_tasks_blocked()
    return await rest_of(stream)


@in_any_fragments
async def test_pipelined_requests_of_each_framing(autojump_clock, nursery, size):
    sized = POST + b"Content-Length: 256\r\n\r\n" + bytes(range(256))
    chunked = CHUNKED + b"2;note=1\r\nab\r\n1\r\nc\r\n0\r\nTrailer: t\r\n\r\n"
    received = await converse(nursery, sized + chunked + GET, size=size)
    assert received == ok(bytes(range(256))) + ok(b"abc") + ok(b"")


@pytest.mark.parametrize(
    ("target", "seen"),
    [
        (b"/a%2Fb/?a=1&b=x%3Dy+z&d", b"http://h /a%2Fb/ a=1&b=x%3Dy+z&d"),
        (b"http://other:81/a?b", b"http://other:81 /a b"),
        (b"HTTP://other?b", b"http://other / b"),
    ],
)
async def test_the_target_is_split_and_not_decoded(autojump_clock, nursery, target, seen):
    async def show(exchange):
        await exchange.respond(Response(200, [], b" ".join([exchange.origin, exchange.path, exchange.query])))

    assert await converse(nursery, b"GET %s HTTP/1.1\r\nHost: h\r\n\r\n" % target, show) == ok(seen)


@in_any_fragments
@pytest.mark.parametrize(
    ("data", "status", "words"),
    [
        (b"hello there\r\n\r\n", 400, "invalid HTTP"),
        (b"GET / HTTP/1.1\r\n\r\n", 400, "Host"),
        (b"GET / HTTP/1.1\r\nHost: a/b\r\n\r\n", 400, "not a host name"),
        (POST + b"Content-Length: 1\r\nTransfer-Encoding: chunked\r\n\r\n", 400, "both Content-Length"),
        (POST + b"Transfer-Encoding: gzip\r\n\r\n", 501, "invalid HTTP"),
        (CHUNKED + b"zz\r\n", 400, "invalid HTTP"),
        (POST + b"Long: " + b"x" * 100 + b"\r\n\r\n", 431, "larger than 100 bytes (--max-head)"),
        (POST + b"Content-Length: 11\r\n\r\n", 413, "larger than 10 bytes (--max-body)"),
        (CHUNKED + b"6\r\n123456\r\n5\r\n12345\r\n0\r\n\r\n", 413, "larger than 10 bytes (--max-body)"),
    ],
)
async def test_refusals_name_their_cause(autojump_clock, nursery, size, data, status, words):
    found, text = refusal(await converse(nursery, data, size=size, max_head=100, max_body=10))
    assert found == status
    assert words in text


@in_any_fragments
async def test_a_body_at_the_limit_is_whole(autojump_clock, nursery, size):
    data = POST + b"Content-Length: 3\r\n\r\nabc" + CHUNKED + b"3\r\nabc\r\n0\r\n\r\n"
    assert await converse(nursery, data, size=size, max_body=3) == ok(b"abc") * 2


@pytest.mark.parametrize(("data", "received"), [(b"", b""), (b"GET / HT", b""), (GET, ok(b""))])
async def test_a_silent_connection_is_closed(autojump_clock, nursery, data, received):
    assert await converse(nursery, data, client_timeout=9) == received
    assert trio.current_time() == 9


async def test_a_body_may_be_slow_but_may_not_stall(autojump_clock, nursery):
    stream = connect(nursery, Server(echo, Limits(client_timeout=9)))
    await stream.send_all(POST + b"Content-Length: 9\r\n\r\n")
    for _ in range(5):
        await trio.sleep(8)
        await stream.send_all(b"x")
    assert refusal(await rest_of(stream)) == (408, "the body stalled for 9 s (--client-timeout)")
    assert trio.current_time() == 49


async def test_a_caller_that_stops_reading_is_dropped(autojump_clock):
    async with trio.open_nursery() as nursery:
        stream = connect(nursery, Server(echo, Limits(client_timeout=9)), lockstep_stream_pair)
        await stream.send_all(GET)
    assert trio.current_time() == 9


async def test_a_slow_stream_goes_out_piece_by_piece_and_outlasts_the_client_timeout(autojump_clock, nursery):
    stream = connect(
        nursery, Server(answering(200, [], Pieces(1, b"a", 20, b"b", 1)), Limits(client_timeout=9))
    )
    await stream.send_all(GET)
    assert [(trio.current_time(), undated(data)) async for data in stream] == [
        (0, message(b"200 OK", b"", b"Transfer-Encoding: chunked")),
        (1, b"1\r\na\r\n"),
        (21, b"1\r\nb\r\n"),
        (22, b"0\r\n\r\n"),
    ]


async def test_a_held_back_body_is_asked_for_only_if_it_is_wanted(autojump_clock, nursery):
    head = POST + b"Expect: 100-continue\r\nContent-Length: 2\r\n\r\n"
    stream = connect(nursery, Server(echo, Limits()))
    await stream.send_all(head)
    assert await stream.receive_some() == message(b"100 Continue")
    await stream.send_all(b"ab")
    assert await rest_of(stream) == ok(b"ab")
    unwanted = await converse(nursery, head, answering(404))
    assert unwanted == message(b"404 Not Found", b"", CLOSE, b"Content-Length: 0")


@pytest.mark.parametrize(
    ("request_line", "status", "body", "expected"),
    [
        (b"GET / HTTP/1.1", 200, b"abc", ok(b"abc")),
        (b"GET / HTTP/1.1", 200, Pieces(b"a", b"bc", length=3), ok(b"abc")),
        (b"HEAD / HTTP/1.1", 200, b"abc", message(b"200 OK", b"", b"Content-Length: 3")),
        (b"HEAD / HTTP/1.1", 200, b"", message(b"200 OK", b"", b"Content-Length: 99")),
        (b"GET / HTTP/1.1", 204, b"abc", message(b"204 No Content")),
        (b"GET / HTTP/1.1", 304, b"abc", message(b"304 Not Modified", b"", b"Content-Length: 99")),
        (b"GET / HTTP/1.0", 200, Pieces(b"a", b"bc"), message(b"200 OK", b"abc", CLOSE)),
    ],
)
async def test_a_declared_length_counts_only_for_a_body_left_out(
    autojump_clock, nursery, request_line, status, body, expected
):
    handler = answering(status, [(b"content-length", b"99")], body)
    assert await converse(nursery, request_line + b"\r\nHost: h\r\n\r\n", handler) == expected


async def test_an_expected_failure_keeps_the_connection(autojump_clock, nursery):
    async def refuse(exchange):
        raise HttpError(404, "not here")

    assert (await converse(nursery, GET + GET, refuse)).count(b'{"message":"not here"}') == 2


async def test_a_bug_is_logged_and_kept_from_the_caller(autojump_clock, nursery, caplog):
    async def crash(exchange):
        raise KeyError("secret")

    assert refusal(await converse(nursery, GET + GET, crash)) == (500, "internal error; see the agent's log")
    assert "KeyError: 'secret'" in caplog.text


async def test_a_stream_that_fails_is_left_without_its_end(autojump_clock, nursery):
    received = await converse(nursery, GET + GET, answering(200, [], Pieces(b"a", HttpError(502, "lost"))))
    assert received == message(b"200 OK", b"1\r\na\r\n", b"Transfer-Encoding: chunked")


async def test_a_body_that_breaks_off_is_never_taken_for_whole(autojump_clock, nursery):
    stream = connect(nursery, Server(echo, Limits()))
    await stream.send_all(POST + b"Content-Length: 9\r\n\r\nabc")
    await stream.send_eof()
    assert await rest_of(stream) == b""


async def test_a_connection_over_the_limit_is_refused_until_another_closes(autojump_clock, nursery):
    server = Server(echo, Limits(max_connections=1))
    first = connect(nursery, server)
    await trio.sleep(1)
    assert refusal(await rest_of(connect(nursery, server))) == (
        503,
        "1 connections are open (--max-connections)",
    )
    await first.aclose()
    await trio.sleep(1)
    third = connect(nursery, server)
    await third.send_all(GET)
    assert await rest_of(third) == ok(b"")


async def test_draining_closes_idle_connections_now_and_busy_ones_after_their_response(
    autojump_clock, nursery
):
    async def slow(exchange):
        await trio.sleep(5)
        await echo(exchange)

    server = Server(slow, Limits())
    idle, busy = connect(nursery, server), connect(nursery, server)
    await busy.send_all(GET + GET)
    await trio.sleep(1)
    server.drain()
    assert (await rest_of(idle), trio.current_time()) == (b"", 1)
    assert await rest_of(busy) == message(b"200 OK", b"", CLOSE, b"Content-Length: 0")
    assert trio.current_time() == 5


async def test_a_malformed_host_is_one_clear_line():
    with pytest.raises(UserError, match=r"cannot listen on a\.\.b: it is not a host name"):
        await listen("a..b", 0)


async def test_only_a_refusal_that_follows_another_closely_is_held_back(autojump_clock, nursery):
    async def refuse_posts(exchange):
        if exchange.method == b"POST":
            raise HttpError(503, "no room")
        await exchange.respond(Response(200))

    stream, times = connect(nursery, Server(refuse_posts, Limits())), []
    for pause, request in (0, POST + b"\r\n"), (0, GET), (0, POST + b"\r\n"), (1, POST + b"\r\n"):
        await trio.sleep(pause)
        await stream.send_all(request)
        await stream.receive_some()
        times.append(trio.current_time())
    assert times == [0, 0, 0.25, 1.25]
