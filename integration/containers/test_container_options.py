"""CPUs, volumes, networks, secrets, pausing, registries and the memory budget."""

import base64
import json
import socket
import subprocess
from pathlib import Path

import pytest

from integration.harness import free_port, is_listening, require_command, unique, wait_until, write_function


def test_cpus_volumes_and_networks(serve, engine, tmp_path):
    name = unique("fitted")
    networks = [engine.client.networks.create(unique("net")) for _ in range(2)]
    folder = write_function(
        tmp_path / name,
        cpus=0.5,
        volumes=[f"{name}:/kept", "./notes:/notes:ro"],
        networks=[network.name for network in networks],
    )
    write_function(folder / "notes", None, files={"a": "from the host"})
    agent = serve(*engine.serve_options)
    agent.cli("deploy", folder)
    assert agent.call(f"{name}?act=read&path=/notes/a").text == "from the host"
    assert agent.call(f"{name}?act=write&mb=1&path=/notes/b").text == "EROFS"
    assert agent.call(f"{name}?act=write&mb=1&path=/kept/b").text == "written"
    [container] = engine.containers(name)
    assert container.attrs["HostConfig"]["NanoCpus"] == 500_000_000
    assert container.attrs["NetworkSettings"]["Networks"].keys() == {network.name for network in networks}
    agent.cli("delete", name)
    wait_until(lambda: not engine.containers(name), "the container to go")
    for made in (*networks, engine.client.volumes.get(name)):
        made.remove()


def test_hardening_can_be_turned_off_and_a_missing_network_is_named(serve, engine, tmp_path):
    write_function(tmp_path / "soft", hardened=False)
    write_function(tmp_path / "lost", networks=["no-such-network"])
    agent = serve(tmp_path, *engine.serve_options)
    assert agent.call("soft?act=write&mb=1&path=/etc/mine").text == "written"
    assert "no-such-network" in agent.call("lost").json()["message"]


def test_secrets_reach_the_function_and_never_the_api(serve, runtime, tmp_path):
    name = unique("keeper")
    (tmp_path / "password").write_text("from a file\n")
    secrets = {"PASSWORD": {"file": "../password"}, "KEY": {"env": "THE_KEY"}}
    agent = serve(*runtime, env={"THE_KEY": "from the agent"})
    agent.cli("deploy", write_function(tmp_path / name, secrets=secrets))
    seen = agent.call(f"{name}?act=environment").json()
    assert (seen["PASSWORD"], seen["KEY"]) == ("from a file", "from the agent")
    function = agent.api("GET", f"functions/{name}")
    shown = json.dumps([function, agent.api("GET", f"fns/{function['id']}")]) + agent.output
    assert "THE_KEY" in shown
    assert "from a file" not in shown
    assert "from the agent" not in shown

    (tmp_path / "password").unlink()
    agent.api("PUT", f"fns/{function['id']}", {"memory": 64})
    assert str(tmp_path) not in agent.call(name).json()["message"]
    agent.wait_for_line("the secret PASSWORD", "no such file")


def test_a_container_is_paused_between_calls_if_it_asks(serve, engine, tmp_path):
    name = unique("sleepy")
    agent = serve(write_function(tmp_path / name, pause=True), *engine.serve_options)
    for _ in range(3):
        assert agent.call(name).status_code == 200
        wait_until(lambda: [c.status for c in engine.containers(name)] == ["paused"], "one paused container")
    agent.process.terminate()
    agent.wait_for_exit()
    assert engine.containers(name) == []


def test_a_process_is_paused_too(serve, tmp_path):
    agent = serve(write_function(tmp_path / "probe", pause=True))
    pid = agent.call("probe").json()["pid"]
    state = ["ps", "-o", "stat=", "-p", str(pid)]
    wait_until(lambda: subprocess.check_output(state).strip().startswith(b"T"), "the process to stop")
    assert agent.call("probe").json()["pid"] == pid


def test_the_memory_budget_evicts_an_idle_replica_before_it_refuses(serve, tmp_path):
    for name, memory in (("a", 200), ("b", 200), ("huge", 301)):
        write_function(tmp_path / name, memory=memory)
    agent = serve(tmp_path, "--max-memory", 300)
    assert [agent.call(name).status_code for name in ("a", "b", "huge")] == [200, 200, 503]
    assert (agent.replicas("a"), agent.replicas("b")) == (0, 1)


def test_output_goes_to_the_apps_syslog(serve, beside_engine, tmp_path):
    with socket.socket(type=socket.SOCK_DGRAM) as collector:
        collector.bind(("127.0.0.1", 0))
        collector.settimeout(30)
        (tmp_path / "app.yaml").write_text(f"syslog_url: udp://127.0.0.1:{collector.getsockname()[1]}")
        write_function(tmp_path / "probe")
        serve(tmp_path, *beside_engine.serve_options).call("probe?act=say", content="to the collector")
        assert collector.recv(4096).rstrip().endswith(b" to the collector")


@pytest.fixture
def registry(beside_engine, tmp_path):
    """The address of a registry that needs a password, and the variables of a user who has logged in."""
    address = f"127.0.0.1:{(port := free_port())}"
    subprocess.run([require_command("htpasswd"), "-Bbc", tmp_path / "users", "user", "secret"], check=True)
    settings = {
        "version": "0.1",
        "log": {"level": "error", "accesslog": {"disabled": True}},
        "storage": {"filesystem": {"rootdirectory": str(tmp_path / "blobs")}},
        "http": {"addr": address},
        "auth": {"htpasswd": {"realm": "test", "path": str(tmp_path / "users")}},
    }
    (tmp_path / "registry.yml").write_text(json.dumps(settings))
    login = {"auths": {address: {"auth": base64.b64encode(b"user:secret").decode()}}}
    (tmp_path / "config.json").write_text(json.dumps(login))
    with subprocess.Popen([require_command("docker-registry"), "serve", tmp_path / "registry.yml"]) as server:
        try:
            wait_until(lambda: is_listening(port), "the registry")
            yield address, {"DOCKER_CONFIG": str(tmp_path)}
        finally:
            server.kill()


@pytest.mark.timeout(300)
def test_a_private_registry_is_pushed_to_pulled_from_and_followed(serve, engine, registry, tmp_path):
    (address, logged_in), images, name = registry, engine.client.images, unique("private")
    image, agent_config = f"{address}/{name}:0.0.1", Path(tmp_path, "agent")
    agent_config.mkdir()
    agent = serve(env={"DOCKER_CONFIG": str(agent_config)})
    options = ("--registry", address, "--base-image", engine.base_image)
    folder = write_function(tmp_path / name, "def handler(ctx, data): return 'first'")
    assert "pushing" in agent.cli("deploy", folder, *options, env=logged_in).stderr
    fn = f"fns/{agent.api('GET', f'functions/{name}')['id']}"

    # As for an agent on another machine, which does not have the image.
    images.remove(image, force=True, noprune=True)
    agent.api("PUT", fn, {"image": image})
    assert "docker login" in agent.call(name).json()["message"]
    (agent_config / "config.json").write_bytes((tmp_path / "config.json").read_bytes())
    wait_until(lambda: agent.call(name).text == "first", "the pull to succeed")

    # The tag moves in the registry, while this machine still has the old image under it.
    old = images.get(image)
    write_function(folder, "def handler(ctx, data): return 'second'")
    agent.cli("build", folder, *options, "--push", env=logged_in)
    old.tag(image)
    agent.api("PUT", fn, {"image": image})
    assert agent.call(name).text == "second"
