"""The real FastAPI and Flask, through `fdk.asgi` and `fdk.wsgi` and a real agent."""

import socket

import httpx
import pytest

from integration.harness import Agent, write_function
from integration.harness.folders import PROGRAMS
from integration.harness.waiting import PATIENCE

both = pytest.mark.parametrize("name", ["fastapi", "flask"])


def write_app(parent, name, **func_yaml):
    triggers = [{"name": "all", "type": "http", "source": f"/{name}/{{tenant}}/*"}]
    code = (PROGRAMS / f"{name}_app.py").read_text()
    return write_function(parent / name, code, triggers=triggers, max_replicas=1, **func_yaml)


@pytest.fixture(scope="module")
def agent(tmp_path_factory):
    parent = tmp_path_factory.mktemp("apps")
    with Agent(write_app(parent, "fastapi"), write_app(parent, "flask")) as agent:
        yield agent


def pid(agent, name):
    return agent.call(name, "GET").json()["pid"]


@both
@pytest.mark.parametrize("root", ["/function/{}", "/function/{}.default", "/t/default/{}/acme"])
def test_links_and_redirects_stay_under_the_url_that_was_called(agent, name, root):
    root = root.format(name)
    for path in (root, f"{root}/"):
        assert agent.http.get(path).json()["link"] == f"{agent.url}{root}/seen/x"
    arrived = agent.http.get(f"{root}/folder", follow_redirects=True)
    assert [hop.url.path for hop in [*arrived.history[1:], arrived]] == [f"{root}/folder/", f"{root}/"]
    assert arrived.status_code == 200


@both
def test_invoke_and_the_queue_reach_the_app(agent, name):
    assert agent.http.post(agent.invoke_path(name)).json()["pid"] == pid(agent, name)
    assert agent.result(name, agent.enqueue(f"{name}/echo", content="later")).text == "later"


@both
def test_the_request_arrives_as_it_was_sent(agent, name):
    path = "/seen/a%2Fb%2541/caf%C3%A9"
    response = agent.call(f"{name}{path}?q=1&q=%26", "GET", headers=[("X-Tag", "a"), ("x-tag", "b")])
    assert response.json() == {
        "rest": "a/b%41/café",
        "raw": f"/function/{name}{path}",
        "query": ["1", "&"],
        "tags": "a, b",
        "call": response.headers["Fn-Call-Id"],
    }


@both
def test_cookies_stay_apart(agent, name):
    response = agent.call(f"{name}/cookies", "GET")
    assert response.status_code == 204
    assert [cookie.partition(";")[0] for cookie in response.headers.get_list("Set-Cookie")] == ["a=1", "b=2"]


@both
def test_each_piece_comes_back_before_the_next_is_sent(agent, name):
    head = f"POST /function/{name}/echo HTTP/1.1\r\nHost: localhost\r\nTransfer-Encoding: chunked\r\n\r\n"
    with socket.create_connection(("127.0.0.1", agent.port), PATIENCE) as sock, sock.makefile("rb") as lines:
        sock.sendall(head.encode())
        for word in (b"one\n", b"two\n"):
            sock.sendall(b"4\r\n%b\r\n" % word)
            assert word in lines
        sock.sendall(b"0\r\n\r\n")
        assert b"0\r\n" in lines


@both
def test_a_body_of_many_pieces_is_whole(agent, name):
    body = bytes(range(256)) * 1024
    assert agent.call(f"{name}/echo", content=body).content == body


@both
def test_a_large_body_that_the_app_does_not_read_costs_no_replica(agent, name):
    before = pid(agent, name)
    assert agent.call(name, content=bytes(8 << 20)).json()["pid"] == before
    assert pid(agent, name) == before


@both
def test_head_gives_the_length_that_get_would_and_ends_an_endless_stream(agent, name):
    whole = agent.call(name, "GET")
    assert agent.call(name, "HEAD").headers["Content-Length"] == str(len(whole.content))
    assert agent.call(f"{name}/forever", "HEAD").status_code == 200
    assert pid(agent, name) == whole.json()["pid"]


@both
def test_an_exception_is_the_apps_own_500_and_is_logged_with_the_call(agent, name):
    response = agent.call(f"{name}/fail", "GET")
    assert response.status_code == 500
    assert "a detail" not in response.text
    agent.wait_for_line(response.headers["Fn-Call-Id"], "RuntimeError: a detail for the operator")


@both
def test_an_exception_in_a_stream_cuts_it_short(agent, name):
    with pytest.raises(httpx.TransportError):
        agent.call(f"{name}/break", "GET")
    agent.wait_for_line(name, "RuntimeError: broken off")


@pytest.mark.parametrize("target", ["fastapi/forever", "flask/forever", "fastapi/quiet"])
def test_a_caller_that_leaves_a_stream_frees_the_replica(agent, target):
    name = target.partition("/")[0]
    before = pid(agent, name)
    with agent.http.stream("GET", f"/function/{target}") as response:
        next(response.iter_lines())
    assert pid(agent, name) == before
    assert not agent.lines("ClientDisconnect")
    if "quiet" in target:
        agent.wait_for_line("the caller left")


def test_flask_runs_its_close_callbacks(agent):
    agent.wait_for_line(agent.call("flask/after", "GET").headers["Fn-Call-Id"], "worked afterwards")


def test_a_background_task_runs_after_the_response(agent, gate):
    assert agent.call(f"fastapi/after?until={gate}", "GET").status_code == 200
    assert not agent.lines("fastapi", "worked afterwards")
    gate.touch()
    agent.wait_for_line("fastapi", "worked afterwards")


@pytest.mark.parametrize("root", ["/function/fastapi", "/t/default/fastapi/acme"])
def test_fastapis_documentation_finds_its_schema_and_its_server(agent, root):
    assert f"{root}/openapi.json" in agent.http.get(f"{root}/docs").text
    assert {"url": root} in agent.http.get(f"{root}/openapi.json").json()["servers"]


def test_each_call_gets_a_copy_of_the_state_on_the_loop_that_made_it(agent):
    for _ in range(2):
        assert agent.call("fastapi/state", "GET").json() == {"same_loop": True, "was_marked": False}


def test_startup_runs_on_the_start_up_clock(serve, tmp_path, gate):
    agent = serve(write_app(tmp_path, "fastapi", config={"START_AFTER": str(gate)}), "--start-timeout", 5)
    response = agent.call("fastapi", "GET")
    assert response.status_code == 504
    assert "--start-timeout" in response.json()["message"]


def test_a_failed_startup_is_a_failure_to_load(serve, tmp_path):
    agent = serve(write_app(tmp_path, "fastapi", config={"REFUSE": "1"}))
    response = agent.call("fastapi", "GET")
    assert response.status_code == 502
    assert response.json()["message"].endswith("could not be loaded: the app's startup failed")
    agent.wait_for_line("RuntimeError: a detail for the operator")


def test_shutdown_runs_when_the_replica_stops_though_a_task_is_stuck(serve, tmp_path, gate):
    agent = serve(write_app(tmp_path, "fastapi"))
    for _ in range(2):  # the first call's task does not keep the second out
        assert agent.call(f"fastapi/in-thread?until={gate}", "GET").status_code == 200
    agent.process.terminate()
    agent.wait_for_line("cancelling the work left by 2")
    agent.wait_for_line("shut down")
    assert len(agent.lines("starting up")) == 1
