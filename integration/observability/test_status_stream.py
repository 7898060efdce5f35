"""SlimFaas's /status-functions-stream."""

import json
from contextlib import ExitStack, contextmanager
from itertools import islice

import pytest

from integration.harness import RawConnection, slimfaas, wait_until, write_function

PATH = "/status-functions-stream"


@pytest.fixture
def agent(serve, tmp_path):
    annotations = slimfaas(SubscribeEvents="news, Private:flush", PathsStartWithVisibility="Private:/admin")
    return serve(write_function(tmp_path / "probe", annotations=annotations, memory=256))


@contextmanager
def stream(agent):
    def frames(lines):
        for event, data, blank in zip(lines, lines, lines, strict=True):
            assert (event[:7], data[:6], blank) == ("event: ", "data: ", "")
            yield event[7:], json.loads(data[6:])

    with agent.http.stream("GET", PATH, headers=agent.signed_in) as response:
        assert response.headers["Content-Type"] == "text/event-stream"
        yield frames(response.iter_lines())


def steps_until_the_end(frames):
    steps = []
    for event, data in islice(frames, 60):
        assert event != "activity_batch" or 2 <= len(data) <= 100
        steps += {"activity": [data], "activity_batch": data, "state": []}[event]
        if steps and steps[-1]["Type"] == "request_end":
            break
    return steps


def open_raw(agent, connection):
    connection.send(f"GET {PATH} HTTP/1.1", "Host: localhost", f"Authorization: Bearer {agent.token}")
    return connection.read_head().status


def test_the_state_describes_functions_and_only_the_first_has_past_activity(agent):
    assert agent.http.get(PATH).status_code == 401
    call_id = agent.call("probe").headers["Fn-Call-Id"]
    with stream(agent) as frames:
        (_, first), (event, second) = islice(frames, 2)
    assert [(step["Type"], step["CorrelationId"]) for step in first["RecentActivity"]] == [
        (f"request_{step}", call_id) for step in ("in", "waiting", "started", "out", "end")
    ]
    assert (event, second["RecentActivity"], second["Queues"]) == (
        "state",
        [],
        [{"Name": "probe", "Length": 0}],
    )
    [function] = second["Functions"]
    assert agent.http.get("/status-function/probe").json().items() <= function.items()
    assert [(pod["Status"], pod["Ready"]) for pod in function["Pods"]] == [("Running", True)]
    assert function["SubscribeEvents"] == [
        {"Name": "news", "Visibility": 0},
        {"Name": "flush", "Visibility": 1},
    ]
    assert function["PathsStartWithVisibility"] == [{"Path": "/admin", "Visibility": 1}]
    assert function["Resources"]["MemoryLimit"] == "256Mi"
    assert function["Retry"]["DefaultAsync"] == {
        "HttpTimeout": 120,
        "TimeoutRetries": [2, 4, 8],
        "HttpStatusRetries": [500, 502, 503],
    }


def test_queued_calls_and_events_are_reported_as_they_happen(agent):
    with stream(agent) as frames:
        next(frames)
        call_id = agent.enqueue("probe")
        steps = steps_until_the_end(frames)
        assert [(s["Type"], s["Source"], s["Target"], s["QueueName"], s["CorrelationId"]) for s in steps] == [
            ("request_in", "external", "slimfaas", "probe", call_id),
            *(
                (kind, "slimfaas", "probe", "probe", call_id)
                for kind in ("enqueue", "dequeue", "request_end")
            ),
        ]
        agent.http.post("/publish-event/news")
        assert [step["Type"] for step in steps_until_the_end(frames)] == ["event_publish", "request_end"]


def test_clients_are_limited_and_one_that_leaves_makes_room(agent):
    def status():
        with RawConnection(agent.port) as connection:
            return open_raw(agent, connection)

    with ExitStack() as stack:
        for _ in range(16):
            assert open_raw(agent, stack.enter_context(RawConnection(agent.port))) == 200
        assert status() == 429
    wait_until(lambda: status() == 200, "room for a client")


def test_a_stream_ends_cleanly_when_the_agent_stops(agent):
    with stream(agent) as frames:
        next(frames)
        agent.process.terminate()
        assert len(list(islice(frames, 10))) < 10  # httpx raises if the body is cut short
    assert agent.wait_for_exit() == 0


def test_a_client_that_reads_nothing_does_not_hold_up_the_stop(serve, tmp_path):
    events = slimfaas(SubscribeEvents=",".join(f"e{number}" for number in range(5000)))
    for number in range(80):  # so that one state is more than the sockets can hold
        write_function(tmp_path / f"f{number}", "", annotations=events)
    agent = serve(tmp_path, "--drain-timeout", 600, "--client-timeout", 600)
    with RawConnection(agent.port) as connection:
        assert open_raw(agent, connection) == 200
        agent.process.terminate()
        assert agent.wait_for_exit() == 0
