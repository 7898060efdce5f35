"""The contract's rules for the socket, against servers that keep them and servers that break them."""

import re
import select
import socket
import tempfile
from concurrent.futures import wait
from pathlib import Path

import pytest

from integration.harness import (
    RAW_SERVER,
    Agent,
    is_running,
    wait_until,
    write_function,
    write_raw_server,
)

LEGAL = ["plain", "late", "chmod-later", "link"]
ILLEGAL_LINKS = ["absolute-link", "climbing-link", "chained-link"]
ILLEGAL = ["never", "private", "regular-file", *ILLEGAL_LINKS]


class Decoy:
    """A socket of ours outside every function's folder. The agent must never be led to it."""

    def __init__(self, listener, path):
        self._listener = listener
        self.path = str(path)
        listener.bind(self.path)
        listener.listen()
        path.chmod(0o666)

    def was_reached(self):
        return bool(select.select([self._listener], [], [], 0)[0])


@pytest.fixture(scope="module")
def decoy():
    with tempfile.TemporaryDirectory() as folder, socket.socket(socket.AF_UNIX) as listener:
        yield Decoy(listener, Path(folder, "decoy.sock"))


@pytest.fixture(scope="module")
def dawdlers_gate(tmp_path_factory):
    return tmp_path_factory.mktemp("gate") / "open"


@pytest.fixture(scope="module")
def agent(tmp_path_factory, decoy, dawdlers_gate, module_clock):
    folder = tmp_path_factory.mktemp("sockets")
    for way in LEGAL + ILLEGAL:
        write_raw_server(folder / way, way, config={"DECOY": decoy.path, "GATE": str(dawdlers_gate)})
    with Agent(folder, env=module_clock.env) as agent:
        yield agent


@pytest.fixture(scope="module")
def first_call(agent, dawdlers_gate, module_clock):
    """Most refusals take the whole 5 s deadline, so all the calls wait together."""
    with module_clock.held():  # starting ten interpreters can itself take that long
        calls = {way: agent.start_call(way) for way in LEGAL + ILLEGAL}
        agent.wait_for_lines(len(calls), "starting as pid")
        module_clock.advance(2)
        dawdlers_gate.touch()
        wait([calls[way] for way in LEGAL])
    return lambda way: calls[way].result()


@pytest.mark.parametrize("way", LEGAL)
def test_a_legal_socket_is_called(first_call, way):
    assert first_call(way).json()["request_line"] == "POST /call HTTP/1.1"


def test_not_listening_within_five_seconds_is_504(first_call):
    response = first_call("never")
    assert response.status_code == 504
    assert "listen" in response.json()["message"]
    assert response.elapsed.total_seconds() >= 5


def test_a_wrong_mode_is_named(first_call):
    response = first_call("private")
    assert response.status_code in (502, 504)
    assert "0600" in response.json()["message"]
    assert "0666" in response.json()["message"]


def test_a_file_that_is_not_a_socket_is_named(first_call):
    response = first_call("regular-file")
    assert response.status_code in (502, 504)
    assert "not a socket" in response.json()["message"]


@pytest.mark.parametrize("way", ILLEGAL_LINKS)
def test_a_link_out_of_the_folder_is_named_and_not_followed(first_call, decoy, way):
    response = first_call(way)
    assert response.status_code in (502, 504)
    assert "link" in response.json()["message"].replace(way, "")
    assert not decoy.was_reached()


@pytest.mark.parametrize("way", ILLEGAL)
def test_a_refused_server_is_stopped(agent, first_call, way):
    first_call(way)
    pid = re.search(r"pid (\d+)", agent.wait_for_line(way, "starting as pid"))[1]
    wait_until(lambda: not is_running(pid), "the server to be stopped")


def swap_link_and_call_again(agent, name):
    assert agent.call(f"{name}?act=swap-link").status_code == 200
    # The agent may keep to the socket it checked, start another replica, or refuse.
    assert agent.call(name).status_code in (200, 502)


def test_a_link_swapped_later_is_not_followed(agent, first_call, decoy):
    first_call("link")
    swap_link_and_call_again(agent, "link")
    assert not decoy.was_reached()


def test_a_container_cannot_lead_the_agent_to_a_socket_of_the_host(serve, engine, decoy, tmp_path):
    context = write_function(tmp_path / "context", None, files={"server.py": RAW_SERVER})
    image = engine.build(context, "COPY server.py /", 'CMD ["python3", "/server.py", "link"]')
    agent = serve(write_function(tmp_path / "swapper", None, image=image, config={"DECOY": decoy.path}))
    swap_link_and_call_again(agent, "swapper")
    assert not decoy.was_reached()
