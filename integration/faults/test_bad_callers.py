"""A caller that leaves, stalls or lies costs only its own call, on each kind of replica."""

import socket
from contextlib import ExitStack, suppress

import pytest

from integration.harness import PROBE, RawConnection, unique, wait_until, write_function

pytestmark = pytest.mark.usefixtures("bystander")
on_each_kind = pytest.mark.parametrize("name", ["fdk", "web", "worker"])
with_little_patience = pytest.mark.parametrize("agent", [("--client-timeout", 1)], indirect=True, ids=["1s"])


def post(name, act, *headers, query=""):
    """The probe and the web server go by `act`, and the worker by the path."""
    return f"POST /function/{name}/{act}?act={act}&{query} HTTP/1.1", "Host: x", *headers


def load(agent, name):
    """The calls that wait, and the replicas that are busy."""
    metrics = agent.metrics()
    return (
        metrics[f'slimfn_calls_waiting{{function="{name}"}}'],
        metrics[f'slimfn_replicas{{function="{name}",state="busy"}}'],
    )


def wait_for_load(agent, name, waiting, busy):
    wait_until(lambda: load(agent, name) == (waiting, busy), f"{waiting} waiting and {busy} busy")


def assert_sound(agent, name):
    wait_for_load(agent, name, 0, 0)
    mark = unique("next")
    assert agent.call(f"{name}/echo?act=echo", content=mark).text == mark


def start_upload(connection, name):
    connection.send(*post(name, "digest", "Content-Length: 1000000"), body=bytes(100_000))


@on_each_kind
@pytest.mark.parametrize("leave", [RawConnection.abort, RawConnection.__exit__], ids=["reset", "close"])
def test_leaving_at_each_phase(agent, gate, name, leave):
    sending = RawConnection(agent.port)
    start_upload(sending, name)
    assert_sound(agent, name)
    leave(sending)
    assert_sound(agent, name)

    running, waiting = RawConnection(agent.port), RawConnection(agent.port)
    running.send(*post(name, "hold", query=f"until={gate}"))
    wait_for_load(agent, name, 0, 1)
    waiting.send(*post(name, "echo", "Content-Length: 5"), body=b"stale")
    wait_for_load(agent, name, 1, 1)
    leave(waiting)
    wait_until(lambda: load(agent, name)[0] == 0, "the waiting call to go")
    leave(running)
    gate.touch()
    assert_sound(agent, name)

    receiving = RawConnection(agent.port)
    receiving.send(*post(name, "zeros", query="mb=32"))
    assert receiving.read_head().status == 200
    leave(receiving)
    assert_sound(agent, name)


@pytest.mark.parametrize("leave", [RawConnection.abort, RawConnection.__exit__], ids=["reset", "close"])
def test_leaving_while_a_body_is_passed_on_as_it_arrives(serve, tmp_path, leave):
    agent = serve(write_function(tmp_path / "f", max_replicas=1, buffer_requests=False))
    start_upload(sending := RawConnection(agent.port), "f")
    wait_for_load(agent, "f", 0, 1)
    leave(sending)
    assert_sound(agent, "f")


def test_leaving_during_a_cold_start(serve, gate, tmp_path):
    slow = f"""import os, time
print("loading", flush=True)
while not os.path.exists("{gate}"):
    time.sleep(0.01)
"""
    agent = serve(write_function(tmp_path / "f", slow + PROBE, max_replicas=1))
    connection = RawConnection(agent.port)
    connection.send(*post("f", "crash"))
    agent.wait_for_line("loading")
    connection.abort()
    wait_for_load(agent, "f", 0, 0)
    gate.touch()
    assert_sound(agent, "f")
    assert len(agent.lines("loading")) == 1


@pytest.mark.parametrize("name", ["fdk", "worker"])  # a web server may answer whatever it has got
@pytest.mark.parametrize("framing", ["Content-Length: 1000000", "Transfer-Encoding: chunked"])
def test_half_closing_within_the_body_is_no_whole_request(agent, name, framing):
    with RawConnection(agent.port) as connection:
        connection.send(*post(name, "digest", framing), body=b"186a0\r\n" + bytes(100_000) + b"\r\n")
        connection.socket.shutdown(socket.SHUT_WR)
        with suppress(ConnectionError):
            assert not connection.read_until_closed().startswith(b"HTTP/1.1 2")
    assert_sound(agent, name)


@pytest.mark.parametrize(
    ("headers", "status"),
    [
        (["Content-Length: 5", "Content-Length: 6"], 400),
        (["Content-Length: 5, 6"], 400),
        (["Content-Length: -5"], 400),
        (["Content-Length: +5"], 400),
        (["Content-Length : 5"], 400),
        (["Content-Length: " + "9" * 5000], 400),
        (["Content-Length: 5", "Transfer-Encoding: chunked"], 400),
        (["Transfer-Encoding: chunked", "Transfer-Encoding: chunked"], 501),
        (["Transfer-Encoding: gzip, chunked"], 501),
    ],
    ids=lambda value: str(value)[:60],
)
def test_an_unclear_length_is_refused_and_what_follows_is_not_a_request(agent, headers, status):
    with RawConnection(agent.port) as connection:
        connection.send(
            *post("fdk", "echo", *headers), body=b"0\r\n\r\nGET /health HTTP/1.1\r\nHost: x\r\n\r\n"
        )
        assert connection.read_response()[0] == status
        assert connection.read_until_closed() == b""


@on_each_kind
def test_connect_opens_no_tunnel(agent, name):
    with RawConnection(agent.port) as connection:
        connection.send(f"CONNECT /function/{name} HTTP/1.1", "Host: x")
        assert connection.read_response()[0] == 501
    assert_sound(agent, name)


@on_each_kind
def test_an_offer_to_upgrade_is_passed_over(agent, name):
    with RawConnection(agent.port) as connection:
        for _ in range(2):
            connection.send(*post(name, "echo", "Connection: Upgrade", "Upgrade: h2c"))
            head = connection.read_head()
            assert head.status == 200
            if "Content-Length" not in head.headers:
                connection.read_until(b"0\r\n")


@with_little_patience
def test_stalling_in_the_head_the_body_or_the_response(agent, module_clock):
    with ExitStack() as stack, module_clock.held():
        head, *others = (stack.enter_context(RawConnection(agent.port)) for _ in range(4))
        head.socket.sendall(b"POST /function/fdk HTTP/1.1\r\nHo")
        for connection, name in zip(others, ["fdk", "web", "worker"], strict=True):
            start_upload(connection, name)
        module_clock.release()
        for connection in others:
            status, body = connection.read_response()
            assert (status, b"--client-timeout" in body) == (408, True)
        assert head.read_until_closed() == b""

        for name in "fdk", "web", "worker":
            reader = stack.enter_context(RawConnection(agent.port))
            reader.send(*post(name, "zeros", query="mb=64"))
            assert reader.read_head().status == 200
        for name in "fdk", "web", "worker":
            assert_sound(agent, name)


@with_little_patience
def test_a_head_that_trickles_in_is_not_waited_for_for_ever(agent):
    def refused():
        try:
            connection.socket.sendall(b"x")
        except ConnectionError:
            return True

    with RawConnection(agent.port) as connection:
        connection.socket.sendall(b"GET /health HTTP/1.1\r\nSlow: ")
        wait_until(refused, "the connection to be closed")
