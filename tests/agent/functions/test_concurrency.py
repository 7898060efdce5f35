"""What follows from `concurrency` in a function's spec."""

import pytest
from msgspec.structs import replace

from agent.dispatch.function import Function
from agent.dispatch.pool import Pool
from agent.functions.discovery import discover
from agent.runtimes.docker.confinement import container_config


@pytest.fixture
def read(tmp_path):
    def read(text):
        (tmp_path / "func.py").touch()
        (tmp_path / "func.yaml").write_text(f"name: f\nmax_replicas: 2\n{text}")
        [spec] = discover([tmp_path], 1000, pytest.fail)
        return spec

    return read


@pytest.mark.parametrize(
    ("text", "capacity"),
    [("", 2), ("concurrency: 50", 100), ("protocol: http", 200), ("protocol: http\nconcurrency: 3", 6)],
)
def test_capacity(read, text, capacity):
    assert Function(read(text), Pool(1)).capacity == capacity


@pytest.mark.parametrize(
    ("text", "overall", "per_replica"),
    [
        ("concurrency: 50", 50, 50),
        ("concurrency: 2", 10, 10),
        ("concurrency: 50\nannotations: {SlimFaas/NumberParallelRequest: 3}", 3, 50),
        ("concurrency: 50\nannotations: {SlimFaas/NumberParallelRequestPerPod: 3}", 50, 3),
        ("concurrency: 50\nprotocol: http", 10, 10),
        ("concurrency: 1000000", 100_000, 100_000),
    ],
)
def test_the_queue_may_fill_a_replica_unless_it_has_limits_of_its_own(read, text, overall, per_replica):
    limits = read(text).slimfaas
    assert (limits.number_parallel_request, limits.number_parallel_request_per_pod) == (overall, per_replica)


@pytest.mark.parametrize(
    ("concurrency", "files", "processes"),
    [(1, 350, 50), (100, 8192, 1024), (3000, 12000, 12000), (1_000_000, 65536, 65536)],
)
def test_a_container_has_files_and_threads_for_its_calls(read, concurrency, files, processes):
    given = {"image": "i", "environment": {}, "socket_mount": {}, "networks": (), "agent_id": "a"}
    config = container_config(read(f"concurrency: {concurrency}"), **given, engine={"PidsLimit": True})
    ulimits = {each["Name"]: each["Hard"] for each in config["HostConfig"]["Ulimits"]}
    assert (ulimits["nofile"], config["HostConfig"]["PidsLimit"]) == (files, processes)


@pytest.mark.parametrize(("concurrency", "extensions"), [(1, None), (2, "untagged")])
def test_a_function_that_logs_to_syslog_has_a_handshake_if_it_needs_one(read, concurrency, extensions):
    spec = read(f"concurrency: {concurrency}")
    spec = spec.of(replace(spec.app, syslog_url="tcp://logs.invalid:514"), spec.fn)
    assert spec.environment().get("FN_SLIM_EXTENSIONS") == extensions
