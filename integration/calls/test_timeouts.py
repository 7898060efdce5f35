"""Starting and running have separate clocks, and a call that overruns is really stopped."""

import httpx
import pytest

from integration.harness import is_running, unique, wait_until, write_function

SLOW = """
    import time
    import fdk

    time.sleep({import_seconds})

    @fdk.function
    def slow(request):
        time.sleep(0.1)
        return "done"
"""


def test_a_call_that_overruns_is_504_and_its_process_is_replaced(serve, tmp_path, gate):
    agent = serve(write_function(tmp_path / "probe", timeout=1))
    pid = agent.call("probe").json()["pid"]

    response = agent.call(f"probe?act=hold&until={gate}")
    assert response.status_code == 504
    assert "time" in response.json()["message"]
    assert response.headers["Fn-Call-Id"]
    assert response.elapsed.total_seconds() >= 1

    wait_until(lambda: not is_running(pid), "the process to be killed")
    assert agent.call("probe").json()["pid"] != pid


def test_a_call_that_overruns_is_504_and_its_container_is_replaced(serve, engine, tmp_path):
    name = unique("probe")
    agent = serve(write_function(tmp_path / name, timeout=1), *engine.serve_options)
    agent.call(name)
    [container] = engine.containers(name)

    assert agent.call(f"{name}?act=hold&until=/tmp/never").status_code == 504
    wait_until(lambda: container not in engine.containers(name), "the container to be removed")
    assert agent.call(name).status_code == 200


def test_the_timeout_covers_a_streamed_reply(serve, tmp_path, gate):
    agent = serve(write_function(tmp_path / "probe", timeout=1))
    with agent.http.stream("GET", f"/function/probe?act=drip&until={gate}") as response:
        lines = response.iter_lines()
        assert next(lines) == "first"
        with pytest.raises((httpx.RemoteProtocolError, httpx.ReadError)):
            next(lines)


def test_a_slow_import_counts_against_neither_the_timeout_nor_the_listen_deadline(serve, tmp_path):
    agent = serve(write_function(tmp_path / "slow", SLOW.format(import_seconds=5.2), timeout=2))
    assert agent.call("slow").text == "done"


def test_an_import_that_outlasts_the_start_timeout_is_504(serve, tmp_path):
    agent = serve(write_function(tmp_path / "slow", SLOW.format(import_seconds=120)), "--start-timeout", 1)
    assert agent.call("slow").status_code == 504


def test_waiting_for_a_replica_does_not_count_against_the_timeout(serve, tmp_path):
    agent = serve(write_function(tmp_path / "slow", SLOW.format(import_seconds=0), timeout=1, max_replicas=1))
    calls = [agent.start_call("slow") for _ in range(15)]
    assert [call.result().text for call in calls] == ["done"] * 15
