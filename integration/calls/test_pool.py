"""Replicas come with demand and leave without it, and calls wait their turn for them."""

import json
import os
import signal
from concurrent.futures import as_completed
from contextlib import ExitStack

from integration.harness import RawConnection, is_running, unique, wait_until, write_function


def join_the_queue(agent, connection, target, body):
    connection.send(
        f"POST /function/{target} HTTP/1.1", "Host: test", f"Content-Length: {len(body)}", body=body
    )
    let_the_agent_catch_up(agent)


def let_the_agent_catch_up(agent):
    """Each round trip takes turns of its event loop, in which it reads what was sent before."""
    for _ in range(5):
        agent.http.get("/health")


def test_a_burst_at_zero_is_all_served_within_the_maximum(serve, runtime, tmp_path):
    code = """
        import os
        import fdk

        REPLICA = os.urandom(8).hex()

        @fdk.function
        def burst(request):
            return [REPLICA, request.text]
    """
    agent = serve(write_function(tmp_path / "burst", code, max_replicas=3), *runtime)
    calls = [agent.start_call("burst", content=str(number)) for number in range(50)]
    replicas, bodies = zip(*(call.result().json() for call in calls), strict=True)
    assert list(bodies) == [str(number) for number in range(50)]
    assert len(set(replicas)) <= 3


def test_a_quick_call_does_not_wait_behind_a_long_one(serve, tmp_path, gate):
    agent = serve(write_function(tmp_path / "probe", max_replicas=2))
    long = agent.hold("probe", gate)
    assert agent.call("probe").status_code == 200
    assert not long.done()


def test_calls_wait_in_order(serve, tmp_path, gate):
    agent = serve(write_function(tmp_path / "probe", max_replicas=1))
    agent.hold("probe", gate)
    with ExitStack() as stack:
        for number in range(5):
            connection = stack.enter_context(RawConnection(agent.port))
            join_the_queue(agent, connection, "probe?act=say", b"turn %d" % number)
        gate.touch()
        wait_until(lambda: len(agent.lines("turn ")) == 5, "every call to run")
    assert [line[-1] for line in agent.lines("turn ")] == list("01234")


def test_a_waiting_call_takes_whichever_replica_is_free_first(serve, tmp_path, gate):
    agent = serve(write_function(tmp_path / "probe", max_replicas=2))
    agent.hold("probe", gate)
    short = agent.hold("probe", tmp_path / "short")
    with RawConnection(agent.port) as connection:
        join_the_queue(agent, connection, "probe", b"")
        (tmp_path / "short").touch()
        assert json.loads(connection.read_response()[1])["pid"] == short.result().json()["pid"]


def test_one_waiter_too_many_is_503_at_once(serve, tmp_path, gate):
    agent = serve(write_function(tmp_path / "probe", max_replicas=1), "--max-waiting", 2)
    agent.hold("probe", gate)
    finished = as_completed([agent.start_call("probe") for _ in range(3)])
    refused = next(finished).result()
    assert refused.status_code == 503
    assert refused.json()["message"]
    gate.touch()
    assert [call.result().status_code for call in finished] == [200, 200]


def test_a_waiting_call_whose_caller_left_is_dropped(serve, tmp_path, gate):
    agent = serve(write_function(tmp_path / "probe", max_replicas=1))
    agent.hold("probe", gate)
    with RawConnection(agent.port) as connection:
        join_the_queue(agent, connection, "probe?act=say", b"abandoned")
        connection.abort()
    let_the_agent_catch_up(agent)
    gate.touch()
    agent.call("probe?act=say", content="wanted")
    agent.wait_for_line("wanted")
    assert agent.lines("abandoned") == []


def test_a_replica_survives_a_caller_that_leaves_mid_call(serve, tmp_path, gate):
    agent = serve(write_function(tmp_path / "probe", max_replicas=1))
    pid = agent.call("probe").json()["pid"]
    with RawConnection(agent.port) as connection:
        connection.send(f"GET /function/probe?act=hold&until={gate} HTTP/1.1", "Host: test")
        agent.wait_for_line("holding")
        connection.abort()
    let_the_agent_catch_up(agent)
    gate.touch()
    assert agent.call("probe").json()["pid"] == pid


def test_idle_replicas_leave_and_a_busy_one_stays(serve, tmp_path, gate):
    agent = serve(write_function(tmp_path / "probe", idle_timeout=1))
    busy = agent.hold("probe", gate)
    others = [agent.hold("probe", tmp_path / "others") for _ in range(2)]
    assert agent.replicas("probe") == 3

    (tmp_path / "others").touch()
    idle = [call.result().json()["pid"] for call in others]
    wait_until(lambda: not any(map(is_running, idle)), "the idle replicas to leave")
    assert agent.replicas("probe") == 1

    gate.touch()
    last = busy.result().json()["pid"]
    wait_until(lambda: not is_running(last), "the last replica to leave")
    assert agent.replicas("probe") == 0
    assert agent.call("probe").status_code == 200


def test_spaced_calls_use_one_container_and_silence_none(serve, engine, tmp_path, clock):
    name = unique("probe")
    agent = serve(write_function(tmp_path / name, idle_timeout=2), *engine.serve_options, env=clock.env)
    used = set()
    with clock.held():
        for _ in range(10):
            assert agent.call(name).status_code == 200
            used.update(container.id for container in engine.containers(name))
            clock.advance(0.3)  # together longer than idle_timeout, which each call must restart
    assert len(used) == 1
    wait_until(lambda: not engine.containers(name), "the container to be removed")


def test_a_replica_that_dies_while_idle_costs_no_call(serve, tmp_path):
    agent = serve(write_function(tmp_path / "probe"))
    pid = agent.call("probe").json()["pid"]
    os.kill(pid, signal.SIGKILL)
    wait_until(lambda: not is_running(pid), "the replica to die")
    assert agent.call("probe").status_code == 200


def test_a_function_that_cannot_start_backs_off_and_recovers(serve, tmp_path):
    code = """
        import os
        import fdk

        with open("starts", "a") as starts:
            starts.write(".")
        if not os.path.exists("mended"):
            raise RuntimeError("the database is away")

        @fdk.function
        def shaky(request):
            return "better"
    """
    folder = write_function(tmp_path / "shaky", code)
    agent = serve(folder)
    responses = [agent.call("shaky") for _ in range(10)]
    assert {response.status_code for response in responses} == {502}
    assert len((folder / "starts").read_text()) < 10
    agent.wait_for_line("shaky", "the database is away")

    (folder / "mended").touch()
    wait_until(lambda: agent.call("shaky").text == "better", "the function to be tried again")
