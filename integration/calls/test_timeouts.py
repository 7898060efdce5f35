"""Starting and running have separate clocks, and a call that overruns is really stopped."""

import httpx
import pytest

from integration.harness import is_running, unique, wait_until, write_function

SLOW = """
    import os, time
    import fdk

    print("loading")
    while not os.path.exists("{gate}"):
        time.sleep(0.01)

    @fdk.function
    def slow(request):
        return "done"
"""


def test_a_call_that_overruns_is_504_and_its_process_is_replaced(serve, tmp_path, gate, clock):
    agent = serve(write_function(tmp_path / "probe", timeout=1), env=clock.env)
    with clock.held():
        pid = agent.call("probe").json()["pid"]

    response = agent.call(f"probe?act=hold&until={gate}")
    assert response.status_code == 504
    assert "time" in response.json()["message"]
    assert response.headers["Fn-Call-Id"]
    assert response.elapsed.total_seconds() >= 1

    wait_until(lambda: not is_running(pid), "the process to be killed")
    with clock.held():
        assert agent.call("probe").json()["pid"] != pid


def test_a_call_that_overruns_is_504_and_its_container_is_replaced(serve, engine, tmp_path, clock):
    name = unique("probe")
    agent = serve(write_function(tmp_path / name, timeout=1), *engine.serve_options, env=clock.env)
    with clock.held():
        agent.call(name)
    [container] = engine.containers(name)

    assert agent.call(f"{name}?act=hold&until=/tmp/never").status_code == 504
    wait_until(lambda: container not in engine.containers(name), "the container to be removed")
    with clock.held():
        assert agent.call(name).status_code == 200


def test_the_timeout_covers_a_streamed_reply(serve, tmp_path, gate, clock):
    agent = serve(write_function(tmp_path / "probe", timeout=1), env=clock.env)
    with clock.held(), agent.http.stream("GET", f"/function/probe?act=drip&until={gate}") as response:
        lines = response.iter_lines()
        assert next(lines) == "first"
        clock.release()
        with pytest.raises((httpx.RemoteProtocolError, httpx.ReadError)):
            next(lines)


def test_a_slow_import_counts_against_neither_the_timeout_nor_the_listen_deadline(
    serve, tmp_path, gate, clock
):
    agent = serve(write_function(tmp_path / "slow", SLOW.format(gate=gate), timeout=2), env=clock.env)
    with clock.held():
        call = agent.start_call("slow")
        agent.wait_for_line("loading")
        clock.advance(5.5)
        gate.touch()
        assert call.result().text == "done"


def test_an_import_that_outlasts_the_start_timeout_is_504(serve, tmp_path, gate):
    agent = serve(write_function(tmp_path / "slow", SLOW.format(gate=gate)), "--start-timeout", 1)
    assert agent.call("slow").status_code == 504


def test_waiting_for_a_replica_does_not_count_against_the_timeout(serve, tmp_path, clock):
    agent = serve(write_function(tmp_path / "probe", timeout=1, max_replicas=1), env=clock.env)
    with clock.held():
        calls = [agent.start_call(f"probe?act=hold&until={tmp_path}/{n}", content=str(n)) for n in range(6)]
        agent.wait_for_line("holding")
        wait_until(lambda: agent.api("GET", "functions/probe")["waiting_calls"] == 5, "the others to wait")
        for count in range(1, 7):  # the last one waits for 1.5 s
            running = agent.wait_for_lines(count, "holding")[-1].split()[-1]
            clock.advance(0.3)
            (tmp_path / running).touch()
        assert [call.result().json()["body"] for call in calls] == list("012345")
