"""However the agent ends, it leaves nothing behind."""

import os
import socket

import httpx
import pytest

from integration.harness import Agent, is_running, unique, wait_until, write_function

polite_stops = pytest.mark.parametrize(
    "stop", [lambda agent: agent.process.terminate(), Agent.press_ctrl_c], ids=["sigterm", "ctrl-c"]
)


def wait_until_draining(agent):
    def refuses_calls():
        try:
            return agent.http.get("/ready").status_code == 503
        except httpx.TransportError:
            return True

    wait_until(refuses_calls, "the agent to stop taking calls")


def wait_until_gone(pids):
    wait_until(lambda: not any(map(is_running, pids)), f"the processes {pids} to end")


@polite_stops
def test_calls_drain_and_processes_and_sockets_go(serve, tmp_path, gate, stop):
    agent = serve(write_function(tmp_path / "probe"))
    spawned = agent.call("probe?act=spawn").json()
    running = agent.hold("probe", gate)

    stop(agent)
    wait_until_draining(agent)
    gate.touch()
    assert running.result().status_code == 200
    assert agent.wait_for_exit() == 0
    wait_until_gone(spawned["pids"])
    assert not os.path.exists(os.path.dirname(spawned["socket"]))
    assert agent.lines("Traceback") == []


@polite_stops
def test_calls_drain_and_containers_and_sockets_go(serve, engine, tmp_path, stop):
    name = unique("probe")
    agent = serve(write_function(tmp_path / name), *engine.serve_options)
    running = agent.hold(name, "/tmp/gate")
    [container] = engine.containers(name)
    [socket_folder] = [mount["Source"] for mount in container.attrs["Mounts"] if mount["Type"] == "bind"]

    stop(agent)
    wait_until_draining(agent)
    container.exec_run(["touch", "/tmp/gate"], detach=True)
    assert running.result().status_code == 200
    assert agent.wait_for_exit() == 0
    assert engine.containers(name) == []
    assert not os.path.exists(socket_folder)


def test_a_call_that_outlasts_the_drain_is_cut_off(serve, tmp_path, gate):
    agent = serve(write_function(tmp_path / "probe", timeout=100), "--drain-timeout", 0.5)
    pid = agent.call("probe").json()["pid"]
    running = agent.hold("probe", gate)
    agent.process.terminate()
    assert agent.wait_for_exit() == 0
    assert not is_running(pid)
    with pytest.raises((httpx.TransportError, httpx.HTTPStatusError)):
        running.result().raise_for_status()


def test_an_idle_connection_does_not_hold_up_the_stop(serve, tmp_path):
    agent = serve(write_function(tmp_path / "probe"), "--drain-timeout", 100)
    with socket.create_connection(("127.0.0.1", agent.port)):
        agent.call("probe")
        agent.process.terminate()
        assert agent.wait_for_exit() == 0


def test_a_container_that_is_still_starting_goes_too(serve, engine, tmp_path):
    name = unique("slow")
    agent = serve(
        write_function(tmp_path / name, "import time; time.sleep(120)"),
        *engine.serve_options,
        "--drain-timeout",
        0.1,
    )
    agent.start_call(name)
    wait_until(lambda: engine.containers(name), "the container to be created")
    agent.process.terminate()
    assert agent.wait_for_exit() == 0
    assert engine.containers(name) == []


def test_processes_and_their_children_do_not_outlive_a_killed_agent(serve, tmp_path, gate):
    agent = serve(write_function(tmp_path / "probe"))
    busy = agent.call("probe?act=spawn").json()["pids"]
    agent.hold("probe", gate)
    idle = agent.call("probe?act=spawn").json()["pids"]
    assert all(map(is_running, busy + idle))
    agent.process.kill()
    wait_until_gone(busy + idle)


def test_the_next_start_removes_its_own_leftovers_and_no_one_elses(serve, engine, tmp_path):
    name = unique("probe")
    arguments = [write_function(tmp_path / name), *engine.serve_options]
    killed = serve(*arguments)
    killed.call(name)
    [leftover] = engine.containers(name)
    neighbour = serve(*arguments)
    neighbour.call(name)
    [neighbours] = set(engine.containers(name)) - {leftover}

    killed.process.kill()
    killed.wait_for_exit()
    assert leftover in engine.containers(name)

    serve(*arguments, data_dir=killed.data_dir)
    wait_until(lambda: leftover not in engine.containers(name), "the leftover to be removed")
    assert neighbour.call(name).status_code == 200
    assert engine.containers(name) == [neighbours]
