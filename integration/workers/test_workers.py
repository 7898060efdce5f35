"""One worker program against the agent: on the official client, and on ours under asyncio and trio."""

import hashlib
import json
import os

import pytest

from integration.harness import Agent, unique, wait_until, worker, write_function

RETRIES = json.dumps({"DefaultAsync": {"TimeoutRetries": [0.01, 0.01]}})
PATIENT = json.dumps({"DefaultAsync": {"TimeoutRetries": [600]}})


@pytest.fixture(scope="module", params=["official", "ours", "trio"])
def client(request):
    return request.param


@pytest.fixture(scope="module")
def agent(tmp_path_factory):
    with Agent(write_function(tmp_path_factory.mktemp("functions") / "deployed"), workers=True) as agent:
        yield agent


@pytest.fixture(scope="module")
def w(agent, client):
    """The worker named w."""
    config = {"subscribe_events": ["news"], "private_paths": ["/admin"], "configuration": RETRIES}
    with worker(agent.ws_url, "w", client, **config) as program:
        wait_for_workers(agent, "w", 1)
        yield program
    wait_for_workers(agent, "w", 0)


@pytest.fixture
def start_workers(agent, client, run):
    """`start_workers(count, **config)` starts workers under a new name, and returns that and them."""

    def start(count=1, **config):
        name = unique("crew")
        programs = [run(worker(agent.ws_url, name, client, **config)) for _ in range(count)]
        wait_for_workers(agent, name, count)
        return name, *programs

    return start


def wait_for_workers(agent, name, count):
    def status():
        return agent.http.get(f"/status-function/{name}").json()

    wait_until(lambda: status().get("NumberReady", 0) == count, f"{count} workers")


def test_it_is_listed_as_a_websocket_pod(agent, w):
    assert agent.http.get("/status-function/w").json() == {
        "NumberReady": 1,
        "NumberRequested": 1,
        "PodType": "WebSocket",
        "Visibility": "Public",
        "Name": "w",
    }
    assert agent.api("GET", "functions/w")["replicas"][0]["name"].startswith("ws-")
    assert agent.http.post("/wake-functions").status_code == 204


def test_a_sync_call_arrives_and_returns_as_sent(agent, w):
    headers = [("Foo", "2"), ("Foo", "3"), ("Fn-Slim-Event", "forged"), *agent.signed_in.items()]
    response = agent.call("w/a%2Fb/?status=418&a=1&a=+", "DELETE", headers=headers, content="body")
    seen = response.json()
    assert (response.status_code, response.headers.get_list("Set-Cookie")) == (418, ["a=1", "b=2"])
    assert [seen[key] for key in ("method", "path", "query", "body")] == [
        *("DELETE", "a%2Fb/", "?status=418&a=1&a=+", "body")
    ]
    assert (seen["headers"]["Foo"], seen["headers"]["Host"]) == (["2", "3"], [f"127.0.0.1:{agent.port}"])
    assert not {"Authorization", "Fn-Slim-Event"} & seen["headers"].keys()
    assert (agent.call("w", "GET").json()["path"], agent.call("w", "HEAD").content) == ("", b"")


@pytest.mark.parametrize("size", [0, 256, 32 << 10, (32 << 10) + 1, 3 << 20])
def test_bytes_are_echoed(agent, w, size):
    body = os.urandom(size)
    assert agent.call("w/echo", content=body).content == body


def test_a_stream_is_passed_on_as_it_is_made(agent, w, gate):
    with agent.http.stream("GET", f"/function/w/drip?until={gate}") as response:
        lines = response.iter_lines()
        assert next(lines) == "first"
        gate.touch()
        assert list(lines) == ["second"]


def test_a_failing_handler_and_a_private_path(agent, w):
    assert agent.call("w/fail").status_code == 500
    assert agent.call("w/ADMIN").status_code == 404
    assert agent.call("w/admin", headers=agent.signed_in).status_code == 200


def test_async_calls_run_and_are_retried_as_the_worker_configured(agent, w):
    good, bad = agent.enqueue("w/a/b", content="body"), agent.enqueue("w?status=500")
    agent.wait_for_call(good)
    w.wait_for_line(good, "1 False 'a/b'", hashlib.sha256(b"body").hexdigest())
    agent.wait_for_call(bad, "dead")
    assert [line.split()[2:4] for line in w.lines(bad)] == [["1", "False"], ["2", "False"], ["3", "True"]]


def test_a_deferred_call_ends_with_its_callback(agent, w):
    call_id = agent.enqueue("w?status=202")
    w.wait_for_line(call_id)
    agent.call(f"w/settle?id={call_id}&status=500")
    w.wait_for_line(call_id, "2 False")
    agent.call(f"w/settle?id={call_id}&status=200")
    assert [each["status"] for each in agent.wait_for_call(call_id)["tries"]] == [500, 200]


def test_a_callback_over_http_frees_the_worker_too(agent, start_workers):
    name, program = start_workers(number_parallel_request_per_pod=1)
    call_id = agent.enqueue(f"{name}?status=202")
    program.wait_for_line(call_id)
    agent.http.post(f"/async-function-callback/{name}/{call_id}/success")
    agent.wait_for_call(call_id)
    assert agent.call(name).status_code == 200


@pytest.mark.parametrize("size", [700_000, 786_400, 5_000_000])
def test_a_large_async_body_arrives_whole_or_is_a_dead_letter_that_says_why(agent, w, client, size):
    body, connection = os.urandom(size), agent.api("GET", "functions/w")["replicas"][0]["name"]
    call_id = agent.enqueue("w", content=body)
    if client == "official" and size > 700_000:
        assert "too large for this worker" in agent.wait_for_call(call_id, "dead")["problem"]
    else:
        agent.wait_for_call(call_id)
        w.wait_for_line(call_id, hashlib.sha256(body).hexdigest())
    assert agent.http.post("/publish-event/news", content=body).status_code == 204
    if client != "official":
        w.wait_for_line(f"event news '' {size}")
    assert agent.call("w").status_code == 200
    assert agent.api("GET", "functions/w")["replicas"][0]["name"] == connection


def test_workers_take_turns_and_all_get_events_even_when_busy(agent, start_workers, gate):
    event = unique("event")
    name, *programs = start_workers(2, number_parallel_request_per_pod=1, subscribe_events=[event])
    pids = [agent.call(name).json()["pid"] for _ in range(6)]
    assert pids == pids[:2] * 3
    assert pids[0] != pids[1]

    held = [agent.start_call(f"{name}/hold?until={gate}") for _ in range(3)]
    wait_until(lambda: agent.api("GET", f"functions/{name}")["waiting_calls"] == 1, "the third call to wait")
    assert agent.http.post(f"/publish-event/{event}/a", content="hello").status_code == 204
    for program in programs:
        program.wait_for_line(f"event {event} 'a' 5")
    gate.touch()
    assert [call.result().status_code for call in held] == [200] * 3


def test_the_limit_on_async_calls_holds_across_workers(agent, start_workers, gate):
    name, *programs = start_workers(2, number_parallel_request=3)
    calls = [agent.enqueue(f"{name}?until={gate}") for _ in range(5)]
    wait_until(lambda: sum(len(program.lines("async ")) for program in programs) == 3, "three calls")
    assert [agent.api("GET", f"queue/calls/{call}")["state"] for call in calls[3:]] == ["queued"] * 2
    gate.touch()
    agent.wait_for_call(calls[-1])


def test_silence_is_504_and_leaving_is_503(agent, start_workers, gate):
    hasty = json.dumps({"DefaultAsync": {"HttpTimeout": 0.2}, "DefaultSync": {"HttpTimeout": 0.2}})
    name, _ = start_workers(configuration=hasty)
    assert agent.call(f"{name}/hold?until={gate}").status_code == 504
    assert agent.wait_for_call(agent.enqueue(f"{name}?status=202"), "dead")["tries"][0]["status"] == 504

    name, program = start_workers(configuration=PATIENT)
    call_id, held = agent.enqueue(f"{name}?status=202"), agent.start_call(f"{name}/hold?until={gate}")
    program.wait_for_line(call_id)
    program.wait_for_line("holding")
    program.process.kill()
    assert (held.result().status_code, "left" in held.result().json()["message"]) == (503, True)
    assert agent.wait_for_call(call_id, "retrying")["tries"][0]["status"] == 503
    assert agent.http.post(f"/async-function/{name}").status_code == 404


@pytest.mark.parametrize(
    ("name", "reason"),
    [
        ("deployed", "already declared"),
        ("w", "different configuration (subscribeEvents"),
        ("a/b", "no slash"),
    ],
)
def test_refusals_end_the_worker(agent, w, client, run, name, reason):
    refused = run(worker(agent.ws_url, name, client))
    refused.wait_for_exit()
    assert refused.lines(reason)


def test_a_deploy_cannot_take_a_workers_name(agent, w, tmp_path):
    folder = write_function(tmp_path / "w")
    for app in ("default", "shop"):
        assert "connected workers" in agent.cli("deploy", folder, "--app", app, fails=True).stderr
    assert "served by workers" in agent.cli("delete", "w", fails=True).stderr


def test_workers_and_their_queued_calls_outlast_the_agent(tmp_path, serve, run, client, gate):
    with Agent(data_dir=tmp_path / "data", workers=True) as first:
        program = run(worker(first.ws_url, "w", client, number_parallel_request=1))
        wait_for_workers(first, "w", 1)
        calls = [first.enqueue(f"w?until={gate}") for _ in range(2)]
        program.wait_for_line(calls[0])
        first.process.kill()
    gate.touch()
    agent = serve(data_dir=tmp_path / "data", workers=first.ws_port)
    for call_id in calls:
        agent.wait_for_call(call_id)
    assert agent.call("w/echo", content="again").text == "again"


def test_256_mib_stream_each_way_in_flat_memory(serve, run, client):
    agent = serve(workers=True)
    run(worker(agent.ws_url, "w", client))
    wait_for_workers(agent, "w", 1)
    piece, echoed = os.urandom(1 << 20), hashlib.sha256()
    agent.call("w/echo", content=piece)
    before = agent.peak_memory
    # This caller reads nothing until it has sent everything, so it is as slow as a caller can be.
    with agent.http.stream("POST", "/function/w/echo", content=(piece for _ in range(256))) as response:
        for chunk in response.iter_raw():
            echoed.update(chunk)
    assert echoed.digest() == hashlib.sha256(piece * 256).digest()
    assert agent.peak_memory - before < 32
