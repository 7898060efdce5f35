"""The agent's side of /ws, with peers written from the protocol's byte layout that misbehave on purpose."""

import json
import resource
import socket
import struct
import threading
from contextlib import ExitStack, contextmanager

import httpx
import pytest
from websockets.exceptions import ConnectionClosed, InvalidStatus
from websockets.sync.client import connect

from integration.harness import Agent, RawConnection, free_port, is_listening, unique, wait_until
from integration.harness.waiting import PATIENCE

START, CHUNK, END, CANCEL = 0x20, 0x21, 0x22, 0x30
UPGRADE = (
    "Upgrade: websocket",
    "Connection: Upgrade",
    "Sec-WebSocket-Version: 13",
    "Sec-WebSocket-Key: " + "A" * 22 + "==",
)


def message(kind, **payload):
    return json.dumps({"type": kind, "correlationId": "c1", "payload": payload})


class Peer:
    def __init__(self, websocket, name):
        self.websocket, self.name, self.send = websocket, name, websocket.send

    def register(self, extensions=(), **configuration):
        self.send(message(0, functionName=self.name, configuration=configuration, extensions=extensions))
        return self.text()["payload"]

    def text(self):
        return json.loads(self.websocket.recv(PATIENCE))

    def frame(self, kind):
        """The id and payload of the next frame of this type."""
        while (data := self.websocket.recv(PATIENCE))[0] != kind:
            pass
        return data[1:37], data[42:]

    def send_frame(self, kind, stream, payload=b"", length=None):
        self.send(struct.pack(">B36sBI", kind, stream, kind == END, length or len(payload)) + payload)

    def answer(self, **head):
        stream, _ = self.frame(0x10)
        for kind, payload in [(START, json.dumps(head).encode()), (CHUNK, b"fine"), (END, b"")]:
            self.send_frame(kind, stream, payload)


@contextmanager
def connected(agent, name=None, query="", **options):
    with connect(
        agent.ws_url + query, proxy=None, open_timeout=PATIENCE, close_timeout=1, **options
    ) as websocket:
        yield Peer(websocket, name or unique("peer"))


@contextmanager
def by_hand(agent, name=None):
    """A connection that answers no ping, registered if it has a name."""
    with RawConnection(agent.ws_port) as connection:
        connection.send("GET /ws HTTP/1.1", "Host: localhost", *UPGRADE)
        assert connection.read_head().status == 101
        if name:
            text = message(0, functionName=name).encode()
            connection.socket.sendall(bytes([0x81, 0x80 | len(text), 0, 0, 0, 0]) + text)
        yield connection


@pytest.fixture(scope="module")
def agent():
    with Agent("--max-message", 1 << 20, "--max-spool", 8 << 20, "--drain-timeout", 1, workers=True) as agent:
        yield agent


@pytest.fixture
def peer(agent):
    with connected(agent) as peer:
        assert peer.register()["success"]
        yield peer


def still_serves(agent, peer):
    call = agent.start_call(peer.name)
    peer.answer()
    return call.result().text == "fine"


def test_ws_has_its_own_port_and_nothing_else_is_there(agent):
    assert agent.http.get("/ws").status_code == 404
    other = f"http://127.0.0.1:{agent.ws_port}"
    assert [agent.http.get(other + path).status_code for path in ("/ws", "/health", "/v2/apps")] == [
        400,
        404,
        404,
    ]


def test_the_port_can_be_given_as_slimfaas_does_it_or_turned_off(serve, run):
    port = free_port()
    agent = Agent(env={"SlimFaas__WebSocketPort": str(port)})
    del agent.command[4:6]  # the harness's own --ws-port
    run(agent).wait_for_line(f"ws://127.0.0.1:{port}/ws")
    assert is_listening(port)
    assert not serve(env={"SlimFaas__WebSocketPort": str(port)}).lines("ws://")


def test_a_web_page_needs_the_token_and_that_opens_nothing_else(agent):
    page, token = {"origin": "https://evil.example"}, (agent.data_dir / "worker-token").read_text().strip()
    for query in ("", "?token=wrong"):
        with pytest.raises(InvalidStatus, match="401"), connected(agent, query=query, **page):
            pass
    bearer = {"Authorization": f"Bearer {token}"}
    for options in ({"query": f"?token={token}"}, {"additional_headers": bearer}):
        with connected(agent, **options, **page) as peer:
            assert peer.register()["success"]
    assert agent.http.get("/v2/apps", headers=bearer).status_code == 401


def test_off_loopback_every_worker_needs_the_token(serve, beside_engine):
    agent = serve("--host", "0.0.0.0", "--worker-token", "s3cret+", workers=True)
    with pytest.raises(InvalidStatus, match="401"), connected(agent):
        pass
    with connected(agent, query="?token=s3cret+") as peer:
        assert peer.register()["success"]


def test_a_socket_registers_once_and_may_try_again_after_a_refusal(agent):
    with connected(agent) as peer:
        peer.send(message(5))
        assert peer.text() == {"type": 6, "correlationId": "c1", "payload": None}
        for wrong in ({"numberParallelRequestPerPod": 0}, {"defaultVisibility": "Privte"}, {"dependsOn": 1}):
            assert (refusal := peer.register(**wrong))["error"]
            assert (refusal["success"], refusal["connectionId"]) == (False, "")
        assert len(peer.register(configuration="not JSON")["connectionId"]) == 32
        assert "already" in peer.register()["error"]


def test_a_registration_that_cannot_be_encoded_is_refused_and_spoils_no_listing(agent):
    with connected(agent) as peer:
        for wrong in (
            {"subscribeEvents": [{"name": "\ud800"}]},
            {"pathsStartWithVisibility": [{"path": "\ud800"}]},
        ):
            assert "printable" in peer.register(**wrong)["error"]
        assert peer.register(configuration='{"a":' * 600 + "1" + "}" * 600)["success"]
        agent.api("GET", "functions")


def test_list_order_is_no_difference_and_the_last_to_leave_frees_the_name(agent):
    with connected(agent) as first, connected(agent, first.name) as second:
        assert first.register(dependsOn=["a", "b"])["success"]
        assert second.register(dependsOn=["b", "a"])["success"]
    wait_until(lambda: agent.http.get(f"/status-function/{first.name}").status_code == 404, "it to go")
    with connected(agent, first.name) as third:
        assert third.register()["success"]


def test_nonsense_is_ignored(agent, peer):
    texts = [
        "",
        "[",
        "[]",
        "[" * 100_000,
        '{"type": "3"}',
        message(3),
        message(3, elementId="\ud800"),
        message(77),
    ]
    for nonsense in (*texts, b"", b"short", bytes(42), b"\xff" * 50):
        peer.send(nonsense)
    assert still_serves(agent, peer)


@pytest.mark.parametrize(
    "frames",
    [
        [(START, b"not JSON")],
        [(START, b'{"statusCode": 101}')],
        [(START, b'{"headers": {"A": ["x\\r\\nB: y"]}}')],
        [(CHUNK, b"no start")],
        [(START, b"{}", 1 << 31)],
        [(CANCEL,)],
    ],
)
def test_a_bad_response_fails_only_its_own_call(agent, peer, frames):
    call = agent.start_call(peer.name)
    stream, _ = peer.frame(0x10)
    for kind, *rest in frames:
        peer.send_frame(kind, stream, *rest)
    assert call.result().status_code == 502
    assert still_serves(agent, peer)


@pytest.mark.parametrize(
    ("head", "last"), [(b"{}", CANCEL), (b'{"headers": {"Content-Length": ["9"]}}', END)]
)
def test_a_response_that_is_cut_short_never_looks_whole(agent, peer, head, last):
    call = agent.start_call(peer.name)
    stream, _ = peer.frame(0x10)
    for kind, payload in [(START, head), (CHUNK, b"half"), (last, b"")]:
        peer.send_frame(kind, stream, payload)
    assert isinstance(call.exception(), httpx.RemoteProtocolError) or call.result().status_code == 502


@pytest.mark.parametrize("status", [204, 304])
def test_a_response_that_may_have_no_body_gets_none(agent, peer, status):
    with RawConnection(agent.port) as caller:
        for _ in range(2):  # the second would trip over a stray body
            caller.send(f"GET /function/{peer.name} HTTP/1.1", "Host: x")
            peer.answer(statusCode=status)
            assert caller.read_head().status == status


def test_lengths_stay_lengths_and_the_call_id_is_the_agents(agent, peer):
    with RawConnection(agent.port) as caller:
        caller.send(
            f"PUT /function/{peer.name} HTTP/1.1", "Host: x", "Content-Length: 99999", "Expect: 100-continue"
        )
        stream, start = peer.frame(0x10)
        seen = json.loads(start)["headers"]
        assert (caller.read_head().status, seen["Content-Length"], "Expect" in seen) == (
            100,
            ["99999"],
            False,
        )
        peer.send_frame(START, stream, b'{"headers": {"Content-Length": ["4"], "Fn-Call-Id": ["mine"]}}')
        headers = caller.read_head().headers
        assert (headers["Content-Length"], headers.get_all("Fn-Call-Id")) == ("4", seen["Fn-Call-Id"])


def test_a_chunked_body_over_the_limit_is_413_and_never_looks_whole(serve):
    agent = serve("--max-body", 100_000, workers=True)
    with connected(agent) as peer:
        peer.register()
        assert agent.call(peer.name, content=iter([bytes(500_000)])).status_code == 413

        def after_it_has_been_passed_on():
            yield b"start"
            peer.frame(0x11)
            passed_on.set()
            yield bytes(500_000)

        passed_on = threading.Event()
        call = agent.start_call(peer.name, content=after_it_has_been_passed_on())
        assert passed_on.wait(PATIENCE)
        while (kind := peer.websocket.recv(PATIENCE)[0]) != CANCEL:
            assert kind != 0x12
        assert call.result().status_code == 413
        assert still_serves(agent, peer)


def test_both_directions_flow_at_once_and_a_caller_that_leaves_cancels(agent, peer):
    with RawConnection(agent.port) as caller:
        caller.send(
            f"POST /function/{peer.name} HTTP/1.1",
            "Host: x",
            "Transfer-Encoding: chunked",
            body=b"2\r\nhi\r\n",
        )
        stream, chunk = peer.frame(0x11)
        peer.send_frame(START, stream, b'{"statusCode": 201}')
        assert (chunk, caller.read_head().status) == (b"hi", 201)
    assert peer.frame(CANCEL)[0] == stream


def test_a_caller_that_leaves_before_any_answer_cancels_too(agent, peer):
    with RawConnection(agent.port) as caller:
        caller.send(f"GET /function/{peer.name} HTTP/1.1", "Host: x")
        stream, _ = peer.frame(0x12)
    assert peer.frame(CANCEL)[0] == stream


def test_a_stalled_caller_is_cancelled_at_the_cap_and_holds_up_no_other(agent, peer):
    with RawConnection(agent.port) as caller:
        caller.socket.setsockopt(socket.SOL_SOCKET, socket.SO_RCVBUF, 4096)
        caller.send(f"GET /function/{peer.name} HTTP/1.1", "Host: x")
        stream, _ = peer.frame(0x10)
        peer.send_frame(START, stream, b"{}")
        for megabytes in (7, 25):
            assert still_serves(agent, peer)
            for _ in range(megabytes * 2):
                peer.send_frame(CHUNK, stream, bytes(512 << 10))
        assert peer.frame(CANCEL)[0] == stream
        assert still_serves(agent, peer)


def test_a_message_over_the_limit_closes_its_connection_by_name(agent, peer):
    with connected(agent) as other:
        other.register()
        with pytest.raises(ConnectionClosed):  # noqa: PT012
            other.send(bytes((1 << 20) + 1))
            other.text()
    agent.wait_for_line(other.name, "--max-message")
    assert still_serves(agent, peer)


@pytest.mark.parametrize(
    "frame", [b"\x81\x01x", b"\xf3\x80\0\0\0\0", b"\x81\x81\0\0\0\0\xff", b"\x88\x80\0\0\0\0"]
)
def test_a_malformed_or_closing_frame_ends_only_its_own_connection(agent, peer, frame):
    with by_hand(agent) as connection:
        connection.socket.sendall(frame)
        assert connection.read_until_closed()[0] == 0x88
    assert still_serves(agent, peer)
    assert not agent.lines("internal error")


def test_a_worker_that_says_goodbye_while_calls_are_being_sent_fails_them_with_503(agent):
    patient = json.dumps({"DefaultAsync": {"TimeoutRetries": [600]}})
    for _ in range(5):  # it is a race, which each round is likely to meet
        with connected(agent, max_queue=None) as leaving:
            leaving.register(extensions=["chunked-bodies"], configuration=patient)
            call_id = agent.enqueue(leaving.name, content=bytes(4 << 20))
            calls = [agent.start_call(leaving.name, content=bytes(8 << 20)) for _ in range(3)]
            for _ in calls:
                leaving.frame(0x10)
        assert [call.result().status_code for call in calls] == [503] * 3
        assert agent.wait_for_call(call_id, "retrying")["tries"][0]["status"] == 503


def test_the_silent_and_the_unregistered_are_closed_and_the_quiet_are_not(serve, clock):
    agent = serve("--register-timeout", 1, "--worker-timeout", 2, workers=True, env=clock.env)
    with (
        clock.held(),
        connected(agent) as quiet,
        by_hand(agent) as unregistered,
        by_hand(agent, "dead") as dead,
    ):
        quiet.register()
        assert b'"success":true' in dead.read_frame()[1]
        clock.release()
        assert b"--register-timeout" in unregistered.read_until_closed()
        assert b"--worker-timeout" in dead.read_until_closed()
        assert [function["Name"] for function in agent.http.get("/status-functions").json()] == [quiet.name]


def test_after_a_reconnection_a_success_counts_and_a_strangers_does_not(agent, peer):
    patient = json.dumps({"DefaultAsync": {"TimeoutRetries": [600]}})
    with connected(agent) as first:
        first.register(configuration=patient)
        call_id = agent.enqueue(first.name, "GET")
        assert first.text()["payload"]["body"] is None
    agent.wait_for_call(call_id, "retrying")
    peer.send(message(3, elementId=call_id))
    assert still_serves(agent, peer)
    agent.wait_for_call(call_id, "retrying")
    with connected(agent, first.name) as again:
        again.register(configuration=patient)
        again.send(message(3, elementId=call_id, statusCode=204))
        assert [each["status"] for each in agent.wait_for_call(call_id)["tries"]] == [503, 204]


def test_a_draining_worker_gets_no_more_and_finishes_what_it_has(agent):
    with connected(agent) as leaving, connected(agent, leaving.name) as staying:
        assert leaving.register(extensions=["drain", "unknown"])["extensions"] == ["drain"]
        call_id = agent.enqueue(leaving.name)
        leaving.text()
        staying.register()
        leaving.send(message(100))
        assert leaving.text()["type"] == 100
        assert all(still_serves(agent, staying) for _ in range(3))
        leaving.send(message(3, elementId=call_id))
        assert len(agent.wait_for_call(call_id)["tries"]) == 1


def test_a_thousand_idle_workers_stay_connected(serve, clock):
    soft, hard = resource.getrlimit(resource.RLIMIT_NOFILE)
    resource.setrlimit(resource.RLIMIT_NOFILE, (max(soft, 2048), hard))
    agent = serve("--worker-timeout", 4, workers=True, env=clock.env)
    with ExitStack() as stack, clock.held():
        connections = [stack.enter_context(by_hand(agent, f"idle-{number % 100}")) for number in range(1000)]
        for connection in connections:
            assert b'"success":true' in connection.read_frame()[1]
        for _ in range(4):  # with fewer, the timeout would not run out even if answers were ignored
            for connection in connections:
                while not connection.has_input():  # time passes only while the next move is the agent's
                    clock.advance(0.25)
                assert connection.read_frame()[0] == 0x89
                connection.socket.sendall(b"\x8a\x80\0\0\0\0")
        assert sum(function["NumberReady"] for function in agent.http.get("/status-functions").json()) == 1000


def test_a_configuration_that_cannot_be_used_is_warned_of(agent):
    with connected(agent) as peer:
        assert peer.register(configuration='{"DefaultAsync": {"HttpTimeout": 0}}')["success"]
    agent.wait_for_line(peer.name, "configuration is ignored", "HttpTimeout")


def test_a_connection_is_a_pod_whose_address_is_its_id(agent):
    with connected(agent) as peer:
        connection_id = peer.register()["connectionId"]

        def pods():
            with agent.http.stream("GET", "/status-functions-stream", headers=agent.signed_in) as stream:
                data = next(line for line in stream.iter_lines() if line.startswith("data:"))
            return [
                pod
                for each in json.loads(data[5:])["Functions"]
                if each["Name"] == peer.name
                for pod in each["Pods"]
            ]

        [pod] = wait_until(pods, "the pod")
    assert (pod["Name"], pod["Ip"]) == (f"ws-{connection_id[:8]}", connection_id)
