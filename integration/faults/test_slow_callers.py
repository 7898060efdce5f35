"""A caller that sends or reads slowly holds no replica, and is not on the function's clock."""

import hashlib
import sys
import time

import pytest

from integration.harness import WEB_SERVER, Agent, RawConnection, wait_until, worker, write_function

on_each_kind = pytest.mark.parametrize("name", ["fdk", "web", "worker"])
PIECE = bytes(range(200)) * 100
DUPLEX = "import fdk\n\n@fdk.function\ndef f(request):\n    return request.stream()"


@pytest.fixture(scope="module")
def agent(tmp_path_factory, module_clock):
    folder, one = tmp_path_factory.mktemp("functions"), {"max_replicas": 1}
    write_function(folder / "fdk", **one)
    write_function(folder / "hasty", timeout=1, **one)
    write_function(folder / "whole", buffer_requests=True)
    write_function(folder / "pair", max_replicas=2)
    write_function(folder / "hasty-pair", timeout=1, max_replicas=2)
    write_function(folder / "duplex", DUPLEX)
    write_function(folder / "single", DUPLEX, **one)
    write_function(folder / "unbuffered", DUPLEX, buffer_requests=False, **one)
    write_function(
        folder / "web", WEB_SERVER, protocol="http", command=[sys.executable, "func.py"], concurrency=1, **one
    )
    with (
        Agent(folder, workers=True, env=module_clock.env) as agent,
        worker(agent.ws_url, "worker", number_parallel_request_per_pod=1),
    ):
        wait_until(lambda: agent.call("worker").status_code == 200, "the worker")
        yield agent


def head(name, act, *headers):
    return f"POST /function/{name}/{act}?act={act}&mb=16 HTTP/1.1", "Host: x", *headers


def chunk(data):
    return b"%x\r\n%b\r\n" % (len(data), data)


def busy(agent, name):
    return agent.metrics()[f'slimfn_replicas{{function="{name}",state="busy"}}']


def assert_free(agent, name):
    assert agent.call(f"{name}/echo?act=echo", content="small").text == "small"


@on_each_kind
@pytest.mark.parametrize("pieces", [10, 300], ids=["in memory", "in a file"])
def test_others_are_served_while_a_body_arrives(agent, name, pieces):
    def slowly():
        yield PIECE * (pieces - 1)
        assert_free(agent, name)
        yield PIECE

    response = agent.call(
        f"{name}/echo?act=echo", content=slowly(), headers={"Content-Length": str(len(PIECE) * pieces)}
    )
    assert response.content == PIECE * pieces


@on_each_kind
def test_others_are_served_while_a_response_waits_to_be_read(agent, name):
    with agent.http.stream("POST", f"/function/{name}/zeros?act=zeros&mb=16") as response:
        assert_free(agent, name)
        assert response.read() == bytes(16 << 20)


def test_neither_is_held_against_the_timeout(agent, module_clock):
    def slowly():
        for _ in range(10):
            module_clock.advance(0.2)
            yield PIECE

    sized = {"Content-Length": str(10 * len(PIECE))}
    with module_clock.held():
        digest = agent.call("hasty?act=digest", content=slowly(), headers=sized).text
        assert digest == hashlib.sha256(PIECE * 10).hexdigest()
        with agent.http.stream("POST", "/function/hasty?act=zeros&mb=8") as response:
            wait_until(lambda: not busy(agent, "hasty"), "the function to have done its part")
            module_clock.advance(1.5)
            assert len(response.read()) == 8 << 20


@pytest.mark.parametrize(
    ("name", "sized"), [("duplex", False), ("duplex", True), ("single", False), ("unbuffered", False)]
)
def test_a_caller_can_still_wait_for_the_answer_to_each_piece(agent, name, sized):
    with RawConnection(agent.port) as connection:
        frame = bytes if sized else chunk
        connection.send(
            *head(name, "", "Content-Length: 8" if sized else "Transfer-Encoding: chunked"),
            body=frame(b"one\n"),
        )
        assert connection.read_head().status == 200
        connection.read_until(b"one\n")
        connection.socket.sendall(frame(b"two\n"))
        connection.read_until(b"two\n")


def test_a_chunked_body_that_outlasts_the_timeout_is_its_senders_fault(agent):
    with RawConnection(agent.port) as connection:
        connection.send(*head("hasty-pair", "digest", "Transfer-Encoding: chunked"), body=chunk(b"start"))
        assert connection.read_response()[0] == 408


def test_a_function_can_ask_for_chunked_bodies_whole(agent):
    def slowly():
        yield b"a"
        time.sleep(1.5)  # the pause after which it would otherwise be passed on
        assert busy(agent, "whole") == 0
        yield b"b"

    assert agent.call("whole?act=echo", content=slowly()).text == "ab"


def test_such_callers_get_no_more_than_half_of_a_function(agent):
    with RawConnection(agent.port) as first, RawConnection(agent.port) as second:
        for connection in first, second:
            connection.send(*head("pair", "echo", "Transfer-Encoding: chunked"), body=chunk(b"start"))
        wait_until(lambda: busy(agent, "pair"), "one to be passed on")
        for _ in range(3):
            assert_free(agent, "pair")
        for connection in first, second:
            connection.socket.sendall(chunk(b""))
            assert connection.read_response() == (200, b"start")
