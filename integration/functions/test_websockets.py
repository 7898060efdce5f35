"""WebSockets through the gateway, with the `websockets` package at both ends."""

import asyncio
import json
import os
import shutil
from pathlib import Path

import pytest
import websockets
from websockets.exceptions import ConnectionClosed, InvalidStatus
from websockets.sync.client import connect

from integration.harness import Agent, RawConnection, bearer, slimfaas, wait_until, worker, write_function
from integration.harness.certificates import Certificates
from integration.harness.folders import PROGRAMS
from integration.harness.waiting import PATIENCE
from integration.harness.workers import wait_until_bridged

SERVER = (PROGRAMS / "websocket_server.py").read_text()
HANDSHAKE = (
    "Host: a",
    "Connection: keep-alive, Upgrade",
    "Upgrade: WebSocket",
    "Sec-WebSocket-Version: 13",
    "Sec-WebSocket-Key: c2xpbWZuIHNsaW1mbiAxMg==",
)


def write_chat(folder, name="chat", **func_yaml):
    """With its own copy of the package, so that nothing need be installed for it."""
    chat = write_function(folder / name, SERVER, protocol="http", **func_yaml)
    ignored = shutil.ignore_patterns("__pycache__", "*.so")
    shutil.copytree(Path(websockets.__file__).parent, chat / "websockets", ignore=ignored, dirs_exist_ok=True)
    return chat


def dial(agent, path="/function/chat", headers=None, **options):
    options |= {"ssl": getattr(agent, "tls", None), "max_size": None, "ping_interval": None, "proxy": None}
    url = agent.url.replace("http", "ws", 1) + path
    return connect(url, additional_headers=headers, open_timeout=PATIENCE, **options)


def ask(socket, message):
    socket.send(message)
    return socket.recv(PATIENCE)


def refusal(agent, path, headers=None):
    with pytest.raises(InvalidStatus) as raised, dial(agent, path, headers):
        pass
    return raised.value.response.status_code, raised.value.response.body.decode()


def ending(socket):
    """The code and reason of the Close that it gets, after any messages."""
    try:
        while True:
            socket.recv(PATIENCE)
    except ConnectionClosed as closed:
        return closed.rcvd and (closed.rcvd.code, closed.rcvd.reason)


@pytest.fixture(scope="module")
def functions(tmp_path_factory):
    folder = tmp_path_factory.mktemp("functions")
    private = slimfaas(PathsStartWithVisibility="Private:/secret", SubscribeEvents="news")
    write_chat(folder, annotations=private, triggers=[{"name": "rooms", "source": "/rooms/{room}/*"}])
    write_chat(folder, "limited", rate_limit="1/h")
    write_function(folder / "f", rate_limit="1/h", triggers=[{"name": "f", "source": "/f"}])
    write_function(folder / "hidden", annotations=slimfaas(DefaultVisibility="Private"))
    return folder


@pytest.fixture(scope="module", params=["h11", "httptools", "tls"])
def agent(request, functions, tmp_path_factory):
    tls = Certificates(tmp_path_factory.mktemp("tls")) if request.param == "tls" else None
    env = {"SLIMFN_SPEEDUPS": "0" if request.param == "h11" else "1"}
    with Agent(functions, env=env, tls=tls) as agent:
        agent.tls = tls and tls.context()
        yield agent
        assert not agent.lines("internal error")


def test_what_cannot_take_one_says_so_and_stays_asleep(serve, run, functions):
    agent = serve(functions, workers=True)
    run(worker(agent.ws_url))
    wait_until_bridged(agent, "w")
    for path, named in {
        "/function/f": "'f' runs on an FDK",
        "/t/default/f": "'f' runs on an FDK",
        "/function/w": "'w' is served by workers",
        "/async-function/chat": "/async-function cannot",
        "/publish-event/news": "/publish-event cannot",
        agent.invoke_path("chat"): "/invoke cannot",
    }.items():
        status, body = refusal(agent, path)
        assert (status, named in body, "`protocol: http`" in body) == (400, True, True), body
    assert refusal(agent, "/function/hidden")[0] == 404
    statuses = agent.http.get("/status-functions").json()
    assert [each["Name"] for each in statuses if each["NumberRequested"]] == ["w"]
    assert agent.call("f").status_code == 200  # its allowance is whole


def test_messages_pass_both_ways_with_a_subprotocol_and_an_extension(agent):
    with dial(agent, subprotocols=["chat.v1", "chat.v2"]) as socket:
        assert socket.subprotocol == "chat.v2"
        assert [each.name for each in socket.protocol.extensions] == ["permessage-deflate"]
        for message in "", "héllo", b"\0\xff", os.urandom(200), os.urandom(3 << 20):
            assert ask(socket, message) == message
        assert ask(socket, ["in ", "fragments"]) == "in fragments"
        assert socket.ping().wait(PATIENCE)


def test_the_handshake_is_a_call_like_any_other(agent):
    sent = {"Cookie": "a=1", "Fn-Slim-Client": "forged", **agent.signed_in}
    with dial(agent, "/t/default/rooms/7/describe?a=%2F", sent) as socket:
        seen = json.loads(socket.recv(PATIENCE))
    headers = dict(seen["headers"])
    assert (seen["target"], headers["Cookie"], headers.get("Authorization")) == (
        "/describe?a=%2F",
        "a=1",
        None,
    )
    assert [headers[f"Fn-Slim-{name}"] for name in ("Params", "Caller")] == ["room=7&*=describe", "main"]
    assert [value for name, value in seen["headers"] if name == "Fn-Slim-Client"] == ["127.0.0.1"]
    assert socket.response.headers["Fn-Call-Id"] == headers["Fn-Call-Id"]


def test_a_refusal_is_an_ordinary_response(agent):
    with RawConnection(agent.port, agent.tls) as caller:
        for _ in range(2):
            caller.send("GET /function/chat/refuse HTTP/1.1", *HANDSHAKE)
            assert caller.read_response() == (403, b"members only")


def test_another_upgrade_is_passed_over(agent):
    assert agent.call("chat", "GET", headers={"Connection": "Upgrade", "Upgrade": "h2c"}).status_code == 200


def test_a_frame_that_came_with_the_handshake_is_not_lost(agent):
    with RawConnection(agent.port, agent.tls) as caller:
        caller.send("GET /function/chat HTTP/1.1", *HANDSHAKE, body=b"\x81\x82\0\0\0\0hi")
        assert (caller.read_head().status, caller.read_frame()) == (101, (0x81, b"hi"))


def test_each_side_hears_how_the_other_left(agent):
    with dial(agent, "/function/chat/leave") as socket:
        assert ending(socket) == (4001, "goodbye")
    with dial(agent, "/function/chat/polite") as socket:
        socket.close(4002)
    agent.wait_for_line("closed /polite 4002")
    with RawConnection(agent.port, agent.tls) as caller:
        caller.send("GET /function/chat/rude HTTP/1.1", *HANDSHAKE)
        assert caller.read_head().status == 101
        caller.abort()
    agent.wait_for_line("closed /rude 1006")


def test_a_crash_ends_it_and_the_next_gets_another_replica(agent):
    with dial(agent, "/function/chat/crash") as socket:
        socket.send("now")
        assert ending(socket) in (None, (1001, "the replica is leaving"))
    agent.wait_for_line("exited with code 7")
    with dial(agent) as socket:
        assert ask(socket, "again") == "again"


def test_access_rules_and_the_rate_limit_hold(agent):
    assert refusal(agent, "/function/chat/secret")[0] == 404
    with dial(agent, "/function/limited") as socket:
        assert [ask(socket, word) for word in "abc"] == list("abc")
    assert refusal(agent, "/function/limited")[0] == 429


def test_it_ends_with_its_token(agent):
    token = bearer(agent.make_token("acme", "call:chat"))
    with dial(agent, "/function/chat/secret", token) as socket, dial(agent) as other:
        assert ask(socket, "a") == "a"
        agent.api("DELETE", "tokens/acme")
        assert ending(socket) == (1008, "the token has been revoked or has expired")
        assert ask(other, "b") == "b"
    agent.wait_for_line("closed /secret 1008")


def test_a_close_of_ours_cuts_no_frame_of_a_busy_connection(agent):
    token = bearer(agent.make_token("busy", "read"))
    with dial(agent, "/function/chat/flood", token, compression=None, max_queue=None) as socket:
        assert socket.recv(PATIENCE) == bytes(300_000)
        agent.api("DELETE", "tokens/busy")
        assert ending(socket)[0] == 1008


def test_more_than_the_buffers_hold_passes_both_ways_at_once(agent, gate):
    message, count, before = os.urandom(1 << 20), 96, agent.peak_memory
    url = f"{agent.url.replace('http', 'ws', 1)}/function/chat/deaf?until={gate}"

    async def send(socket):
        for _ in range(count):
            await socket.send(message)

    async def converse():  # the client with threads cannot receive while a send of its own waits
        options = {"ssl": agent.tls, "compression": None, "max_size": None, "proxy": None}
        async with asyncio.timeout(PATIENCE), websockets.connect(url, **options) as socket:
            sending = asyncio.create_task(send(socket))
            await asyncio.to_thread(wait_until, socket.transport.get_write_buffer_size, "back-pressure")
            gate.touch()
            echoed = [await socket.recv() == message for _ in range(count)]
            await sending
            return echoed

    assert asyncio.run(converse()) == [True] * count
    assert agent.peak_memory - before < 16


def test_timeouts_bound_the_handshake_only_and_an_open_one_keeps_its_replica(serve, tmp_path, clock):
    agent = serve(write_chat(tmp_path, timeout=1, idle_timeout=1), "--client-timeout", 1, env=clock.env)
    assert agent.replicas("chat") == 0
    with clock.held(), dial(agent) as socket:
        pid = ask(socket, "pid")
        clock.advance(3)
        assert (ask(socket, "pid"), agent.replicas("chat")) == (pid, 1)
    assert refusal(agent, "/function/chat/hesitate")[0] == 504
    wait_until(lambda: agent.replicas("chat") == 0, "the replica to leave")


def test_each_takes_one_of_its_replicas_concurrency(serve, tmp_path):
    agent = serve(write_chat(tmp_path, concurrency=2))
    with dial(agent) as first, dial(agent) as second, dial(agent) as third:
        assert ask(first, "pid") == ask(second, "pid") != ask(third, "pid")


def test_a_deploy_closes_it_and_the_next_reaches_the_new_version(serve, tmp_path):
    agent = serve()
    agent.cli("deploy", write_chat(tmp_path))
    with dial(agent, "/function/chat/old") as socket:
        pid = ask(socket, "pid")
        agent.cli("deploy", write_chat(tmp_path, config={"VERSION": "2"}))
        assert ending(socket) == (1001, "the replica is leaving")
    agent.wait_for_line("closed /old 1001")
    with dial(agent) as socket:
        assert ask(socket, "pid") != pid


def test_shutdown_closes_it_and_does_not_wait_for_the_drain_timeout(serve, tmp_path):
    agent = serve(write_chat(tmp_path), "--drain-timeout", 10 * PATIENCE)
    with dial(agent) as socket:
        assert ask(socket, "a") == "a"
        agent.process.terminate()
        assert ending(socket) == (1001, "the agent is stopping")
    assert agent.wait_for_exit() == 0


def test_a_container_takes_one_and_is_not_paused_while_it_is_open(serve, beside_engine, tmp_path, clock):
    agent = serve(write_chat(tmp_path, pause=True), *beside_engine.serve_options, env=clock.env)
    with dial(agent) as socket, clock.held():
        clock.advance(1)
        assert ask(socket, "awake") == "awake"


def test_the_handshake_is_counted_at_once_and_only_once(serve, tmp_path):
    def counted():
        return [value for series, value in agent.metrics().items() if '"101"' in series]

    agent = serve(write_chat(tmp_path))
    with dial(agent):
        assert counted() == [1]
    wait_until(lambda: not agent.api("GET", "functions/chat")["replicas"][0]["running_calls"], "it to close")
    assert counted() == [1]
