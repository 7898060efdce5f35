"""Calls to the FDK's process: whole, streamed, and on each event loop."""

import http.client
import json
import socket
from pathlib import Path

import pytest

from integration.bare_fdk.driver import (
    CHUNKED_HEAD,
    ECHO_STREAM,
    EVERY_BYTE,
    GATEWAY,
    SCRIPTED,
    read_to_end,
    response_on,
    until,
)


def test_one_connection_carries_sized_and_chunked_bodies(start):
    server = start()
    first = server.call(body=EVERY_BYTE)
    connection = server.client.sock
    assert (first.body, first.headers["Content-Length"]) == (EVERY_BYTE, "256")
    assert first.headers["Fn-Fdk-Version"].startswith("fdk-python/")
    assert server.call("'unread'", body=bytes(5_000_000)).body == b"unread"
    assert server.call(body=iter([EVERY_BYTE] * 1000)).body == EVERY_BYTE * 1000
    assert server.client.sock is connection


def test_gateway_headers_are_mapped_both_ways(start):
    do = "fdk.Response([request.method, request.headers['a']], 404, {'B': ['1', '2'], 'Fn-Call-Id': 'x'})"
    response = start().call(do, headers={**GATEWAY, "Fn-Http-H-A": "1"})
    assert (response.status, response.headers["Fn-Http-Status"]) == (200, "404")
    assert json.loads(response.body) == ["PUT", "1"]
    assert response.headers.get_all("Fn-Http-H-B") == ["1", "2"]
    assert (response.headers["Fn-Http-H-Fn-Call-Id"], response.headers["Fn-Call-Id"]) == ("x", None)
    assert response.headers["Content-Type"] == "application/json"


@pytest.mark.parametrize(
    ("do", "status", "summary"),
    [
        ("fail(ValueError('secret'))", 502, "the handler raised ValueError"),
        ("fail(TimeoutError())", 504, "the handler raised TimeoutError"),
        ("sys.exit(3)", 502, "the handler raised SystemExit"),
        ("pieces(lambda: 1 / 0)", 502, "the handler raised ZeroDivisionError"),
    ],
)
def test_a_failing_handler_is_logged_and_the_process_lives_on(start, do, status, summary):
    server = start()
    response = server.call(do, headers=GATEWAY)
    assert (response.status, response.headers["Fn-Slim-Error"]) == (status, summary)
    assert json.loads(response.body) == {"message": summary}
    assert "Traceback" in server.log
    assert server.call(body=b"next").body == b"next"


@pytest.mark.parametrize(
    ("sent", "statuses"),
    [
        (b"nonsense\r\n\r\n", [400]),
        (b"POST /other HTTP/1.1\r\nHost: h\r\n\r\n", [404]),
        (b"HEAD /call HTTP/1.1\r\nHost: h\r\n\r\nnonsense\r\n\r\n", [405, 400]),
        (b"POST /call HTTP/1.0\r\n\r\n", [200]),
        (b"POST /call HTTP/1.1\r\nHost: h\r\n\r\n" * 2, [200, 200]),
        (b"POST /call HTTP/1.1\r\nHost: h\r\nExpect: 100-continue\r\nContent-Length: 1\r\n\r\nx", [100, 200]),
        (b"POST /call HTTP/1.1\r\nHost: h\r\nContent-Length: 9\r\n\r\nshort", [502]),
        (CHUNKED_HEAD + b"not a size\r\n", [502]),
    ],
)
def test_unusual_requests_get_their_answers(start, sent, statuses):
    server = start()
    sock = server.connect()
    sock.sendall(sent)
    sock.shutdown(socket.SHUT_WR)
    assert [int(part[:3]) for part in read_to_end(sock).split(b"HTTP/1.1 ")[1:]] == statuses
    assert server.call(body=b"next").body == b"next"


@pytest.mark.parametrize("style", ECHO_STREAM)
def test_an_idle_connection_has_no_timeout_and_costs_nothing(start, style):
    if not Path("/proc/self/stat").exists():
        pytest.skip("needs /proc")
    server = start("import socket; socket.setdefaulttimeout(1e-6)\n" + ECHO_STREAM[style])
    assert server.call(body=b"first").body == b"first"
    until(lambda: Path(f"/proc/{server.process.pid}/stat").read_text().split()[2] == "S")
    assert server.call(body=b"second").body == b"second"


@pytest.mark.parametrize("style", ECHO_STREAM)
def test_a_response_streams_while_the_request_is_still_arriving(start, style):
    sock = start(ECHO_STREAM[style]).connect()
    sock.sendall(CHUNKED_HEAD + b"3\r\none\r\n")
    response = response_on(sock)
    assert response.read(3) == b"one"
    sock.sendall(b"3\r\ntwo\r\n0\r\n\r\n")
    assert response.read() == b"two"


def test_a_stream_with_a_declared_length_is_not_chunked(start):
    server = start()
    for _ in range(2):
        response = server.call(
            "fdk.Response(pieces('ab', 'c'), headers={'Content-Length': 3})", body=b"unread"
        )
        assert (response.body, response.chunked) == (b"abc", False)


@pytest.mark.parametrize(
    ("do", "logged"),
    [
        ("pieces('a', lambda: 1 / 0)", "ZeroDivisionError"),
        ("fdk.Response(pieces('a'), headers={'Content-Length': 2})", "shorter than its Content-Length"),
        (
            "fdk.Response(pieces('a', 'b', 'c'), headers={'Content-Length': 2})",
            "longer than its Content-Length",
        ),
    ],
)
def test_a_stream_that_goes_wrong_is_cut_short(start, do, logged):
    server = start()
    with pytest.raises(http.client.IncompleteRead):
        server.call(do)
    assert logged in server.log
    server.client.close()
    assert server.call(body=b"next").body == b"next"


def test_an_agent_that_leaves_ends_only_that_call(start):
    server = start()
    server.send("pieces(*[bytes(100_000)] * 10_000)")
    assert server.client.getresponse().read(1) == b"\0"
    server.client.close()
    assert server.call(body=b"next").body == b"next"
    assert server.log == "generator closed\n"


@pytest.mark.parametrize(
    ("library", "spawn"),
    [("asyncio", "asyncio.create_task(tick())"), ("trio", "trio.lowlevel.spawn_system_task(tick)")],
)
def test_other_tasks_run_during_slow_uploads_slow_downloads_and_between_calls(start, folder, library, spawn):
    server = start(f"""
import os, fdk, {library}
async def tick():
    while True:
        if os.path.exists("tick"): os.remove("tick")
        await {library}.sleep(0.005)
@fdk.function(loop="{library}")
async def handle(request):
    global task
    task = {spawn}
    return await request.read() * 5_000_000
""")

    def assert_ticks():
        (folder / "tick").touch()
        until(lambda: not (folder / "tick").exists())

    sock = server.connect()
    sock.sendall(CHUNKED_HEAD)
    assert_ticks()
    sock.sendall(b"1\r\nx\r\n0\r\n\r\n")
    response = response_on(sock)
    assert_ticks()
    assert len(response.read()) == 5_000_000
    assert_ticks()
    sock.close()
    assert_ticks()


def test_the_loop_that_the_import_saw_serves_every_call(start):
    server = start("""
import asyncio, sys, fdk
loop = asyncio.new_event_loop()
asyncio.set_event_loop(loop)
async def leave(): sys.exit()
@fdk.function
async def handle(request):
    if request.body == b"exit": await asyncio.create_task(leave())
    if request.body == b"cancel": raise asyncio.CancelledError
    return asyncio.get_running_loop() is loop
""")
    assert [server.call(body=body).status for body in (b"exit", b"cancel")] == [502, 502]
    assert [server.call().body for _ in range(2)] == [b"true", b"true"]


def test_a_request_kept_past_its_call_cannot_read_the_next_one(start):
    server = start(SCRIPTED + "kept = []")
    server.call("kept.append(request)", body=b"first")
    assert server.call("kept[0].body", body=b"second").status == 502
    assert "the call has ended" in server.log
