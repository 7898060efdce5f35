import sys

import pytest

from integration.harness import WEB_SERVER, Agent, wait_until, worker, write_function, write_raw_server


@pytest.fixture(scope="module")
def agent(request, tmp_path_factory, module_clock):
    """Each function has one replica, so that one that is not given back cannot be missed."""
    folder = tmp_path_factory.mktemp("functions")
    write_function(folder / "bystander", max_replicas=1, timeout=100)
    write_function(folder / "fdk", max_replicas=1)
    write_function(folder / "concurrent", max_replicas=1, concurrency=4, timeout=100)
    write_function(
        folder / "web",
        WEB_SERVER,
        protocol="http",
        command=[sys.executable, "-u", "func.py"],
        concurrency=1,
        max_replicas=1,
    )
    write_raw_server(folder / "raw", max_replicas=1)
    write_raw_server(folder / "hasty", max_replicas=1, timeout=2)
    with (
        Agent(folder, *getattr(request, "param", ()), workers=True, env=module_clock.env) as agent,
        worker(agent.ws_url, "worker", number_parallel_request_per_pod=1) as agent.worker,
    ):
        agent.http.headers["Connection"] = (
            "close"  # or a short --client-timeout could race with our next call
        )
        wait_until(lambda: agent.call("worker").status_code == 200, "the worker")
        yield agent


@pytest.fixture
def bystander(agent, tmp_path):
    """A call that is under way all through the test, and must not notice it."""
    errors, gate = agent.lines("internal error"), tmp_path / "bystander"
    call = agent.hold("bystander", gate)
    yield
    gate.touch()
    assert call.result().status_code == 200
    assert agent.lines("internal error") == errors
