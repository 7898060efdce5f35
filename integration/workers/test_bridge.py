"""`slimfn bridge`: Fn functions here, called through an agent elsewhere."""

import os

import httpx
import pytest

from integration.harness import (
    EXAMPLES,
    SLIMFN,
    Agent,
    Program,
    RawConnection,
    run_slimfn,
    slimfaas,
    unique,
    wait_until,
    write_function,
    write_raw_server,
)
from integration.harness.workers import bridge, wait_until_bridged

SETTINGS = slimfaas(
    SubscribeEvents="news",
    PathsStartWithVisibility="Private:/admin",
    Configuration={"DefaultAsync": {"TimeoutRetries": [0.01]}},
)


@pytest.fixture(scope="module")
def pair(tmp_path_factory, runtime):
    folder = write_function(tmp_path_factory.mktemp("functions") / "f", annotations=SETTINGS)
    with Agent(workers=True) as agent, bridge(agent.ws_url, folder, *runtime) as program:
        wait_until_bridged(agent, "f")
        yield agent, program


def test_an_event_wakes_the_function(pair):
    agent, program = pair
    assert agent.http.post("/publish-event/news/a?act=announce", content="hello").status_code == 204
    program.wait_for_line("got news /a hello")


def test_a_sync_call_is_mapped_onto_the_contract(pair):
    agent, _ = pair
    response = agent.call("f/a%2Fb/?x=1&x=%2F", "PUT", headers=[("Foo", "2"), ("Foo", "3")], content="body")
    seen = response.json()
    assert (seen["method"], seen["path"], seen["body"]) == ("PUT", "/a%2Fb/", "body")
    assert (seen["url"], seen["headers"]["foo"]) == (f"{agent.url}/function/f/a%2Fb/?x=1&x=%2F", ["2", "3"])
    assert response.headers.get_list("Fn-Call-Id") == [seen["call_id"]]

    reply = {"body": "tea", "status": 418, "headers": [["Set-Cookie", "a=1"], ["Set-Cookie", "b=2"]]}
    response = agent.call("f?act=reply", json=reply)
    assert (response.status_code, response.headers.get_list("Set-Cookie")) == (418, ["a=1", "b=2"])
    assert response.headers["Content-Length"] == "3"
    assert (agent.call("f/admin").status_code, agent.call("f", "HEAD").status_code) == (404, 200)


def test_large_bodies_pass_sized_and_chunked(pair):
    body = os.urandom(5 << 20)
    for content in (body, iter([body])):
        assert pair[0].call("f?act=echo", content=content).content == body


def test_a_crash_is_502_with_its_cause(pair):
    response = pair[0].call("f?act=crash")
    assert (response.status_code, "code 7" in response.json()["message"]) == (502, True)


def test_async_calls_get_the_functions_own_retries(pair):
    agent, program = pair
    call_id = agent.enqueue("f?act=announce&status=503", content="queued")
    assert [each["status"] for each in agent.wait_for_call(call_id, "dead")["tries"]] == [503, 503]
    assert len(program.wait_for_lines(2, call_id, "got None / queued")) == 2
    agent.wait_for_call(agent.enqueue("f?act=digest", content=bytes(3 << 20)))


def test_a_deferred_call_is_reported_through_the_bridge(tmp_path, serve, run):
    agent = serve(workers=True)
    program = run(bridge(agent.ws_url, write_function(tmp_path / "f")))
    wait_until_bridged(agent, "f")
    call_id = agent.enqueue("f?act=announce&status=202")
    program.wait_for_line(call_id)
    assert agent.call("f?act=ask&helper=report", json={"call_id": call_id}).json() == {"answer": None}
    agent.wait_for_call(call_id)
    assert agent.call("f?act=ask&helper=call", json={"function": "f"}).json() == {"failed": 501}


def test_a_deferred_calls_success_counts_however_late_it_comes(tmp_path, serve, run):
    hasty = slimfaas(Configuration={"DefaultAsync": {"HttpTimeout": 2}}, ReplicasMin=1)
    agent, folder = serve(workers=True), write_function(tmp_path / "f", annotations=hasty)
    with bridge(agent.ws_url, folder) as first:
        wait_until_bridged(agent, "f")
        call_id = agent.enqueue("f?act=announce&status=202")
        agent.wait_for_call(call_id, "dead")
    assert first.process.returncode == 0
    run(bridge(agent.ws_url, write_function(tmp_path / "other"), folder))
    wait_until_bridged(agent, "f")
    agent.call("f?act=ask&helper=report", json={"call_id": call_id})
    wait_until(lambda: agent.api("GET", f"queue/calls/{call_id}")["state"] == "succeeded", "the success")


def test_a_deferred_try_that_the_gateway_repeats_does_not_hold_up_the_drain(tmp_path, serve, run):
    with Agent(data_dir=tmp_path / "data", workers=True) as first:
        program = run(bridge(first.ws_url, write_function(tmp_path / "f"), "--drain-timeout", 600))
        wait_until_bridged(first, "f")
        call_id = first.enqueue("f?act=announce&status=202")
        program.wait_for_line(call_id, "got")
        first.process.kill()
    agent = serve(data_dir=tmp_path / "data", workers=first.ws_port)
    program.wait_for_lines(2, call_id, "got")
    agent.call("f?act=ask&helper=report", json={"call_id": call_id})
    agent.wait_for_call(call_id)
    program.process.terminate()
    assert program.wait_for_exit() == 0


def test_streams_break_and_callers_leave_without_costing_the_replica(tmp_path, serve, run, gate):
    agent = serve(workers=True)
    program = run(bridge(agent.ws_url, write_function(tmp_path / "f", max_replicas=1)))
    wait_until_bridged(agent, "f")
    pid = agent.call("f").json()["pid"]
    with RawConnection(agent.port) as caller:
        caller.send(f"GET /function/f?act=hold&until={gate} HTTP/1.1", "Host: x")
        program.wait_for_line("holding")
    wait_until(lambda: not agent.api("GET", "functions/f")["replicas"][0]["running_calls"], "the cancel")
    gate.touch()
    assert agent.call("f").json()["pid"] == pid
    try:
        assert agent.call(f"f?act=drip&fail=1&until={gate}").status_code == 502
    except httpx.RemoteProtocolError as error:
        assert "incomplete" in str(error)  # noqa: PT017


def test_an_unmodified_image_is_bridged_under_its_own_name(tmp_path, serve, run, engine):
    folder = write_raw_server(tmp_path / "image")
    image = engine.build(folder, "COPY server.py /", 'ENTRYPOINT ["python3", "/server.py", "plain"]')
    agent, alias = serve(workers=True), unique("alias")
    program = run(bridge(agent.ws_url, "--image", image, "--image", f"{alias}={image}"))
    for name in (image.partition(":")[0], alias):
        wait_until_bridged(agent, name)
        assert agent.call(name).status_code == 200
        assert len(engine.containers(name)) == 1
    program.process.terminate()
    assert (program.wait_for_exit(), engine.containers(alias)) == (0, [])


def test_capacity_is_max_replicas_and_bridges_must_agree(tmp_path, serve, run, gate):
    agent, folder = serve(workers=True), write_function(tmp_path / "f", max_replicas=2)
    program = run(bridge(agent.ws_url, folder))
    wait_until_bridged(agent, "f")
    held = [agent.start_call(f"f?act=hold&until={gate}") for _ in range(3)]
    program.wait_for_lines(2, "holding")
    wait_until(
        lambda: agent.api("GET", "functions/f")["waiting_calls"] == 1, "the third to wait at the gateway"
    )

    refused = run(bridge(agent.ws_url, folder, "--capacity", 3))
    assert (refused.wait_for_exit(), bool(refused.lines("Error", "numberParallelRequestPerPod"))) == (1, True)
    run(bridge(agent.ws_url, folder)).wait_for_line("holding")
    gate.touch()
    assert [call.result().status_code for call in held] == [200] * 3


def test_it_reconnects_and_drains(tmp_path, serve, run, gate):
    with Agent(workers=True) as first:
        program = run(bridge(first.ws_url, write_function(tmp_path / "f")))
        wait_until_bridged(first, "f")
    agent = serve(workers=first.ws_port)
    wait_until_bridged(agent, "f")
    held, call_id = agent.start_call(f"f?act=hold&until={gate}"), agent.enqueue(f"f?act=hold&until={gate}")
    program.wait_for_lines(2, "holding")
    program.process.terminate()
    wait_until(lambda: agent.http.get("/status-function/f").status_code == 404, "it to take no more calls")
    gate.touch()
    assert (held.result().status_code, program.wait_for_exit()) == (200, 0)
    assert len(agent.wait_for_call(call_id)["tries"]) == 1


def test_the_example_runs_as_its_comment_says(serve, run):
    agent = serve(workers=True)
    script = EXAMPLES / "bridge" / "bridge.sh"
    run(
        Program(
            script,
            agent.ws_url,
            env={"PATH": f"{SLIMFN.parent}:{os.environ['PATH']}", "SLIMFN_DATA_DIR": str(agent.scratch)},
        )
    )
    wait_until_bridged(agent, "hello")
    assert agent.call("hello?name=Ada", "GET").json() == {"hello": "Ada"}


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        (["http://127.0.0.1:1/ws", EXAMPLES / "hello"], "must begin with ws://"),
        (["ws://127.0.0.1:1/ws"], "Give a PATH or an --image"),
        (["ws://127.0.0.1:1/ws", EXAMPLES / "hello", "--image", "acme/hello:1"], "two functions"),
    ],
)
def test_mistakes_are_named(tmp_path, arguments, message):
    result = run_slimfn("bridge", "--data-dir", tmp_path, *arguments)
    assert (result.returncode != 0, message in result.stderr, "Traceback" in result.stderr) == (
        True,
        True,
        False,
    )
