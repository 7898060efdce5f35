"""What a container may do, seen from inside it, and what happens when one cannot run."""

import os
import tempfile

import pytest

from integration.harness import Agent, require_command, unavailable, unique, wait_until, write_function

NAME = unique("probe")


@pytest.fixture(scope="module")
def agent(engine, tmp_path_factory):
    folder = write_function(tmp_path_factory.mktemp("containers") / NAME, memory=96, tmpfs_size=8)
    with Agent(folder, *engine.serve_options) as agent:
        yield agent


@pytest.fixture
def container(agent, engine):
    agent.call(NAME)
    [container] = engine.containers(NAME)
    return container


def test_it_has_no_privileges(agent):
    text = agent.call(f"{NAME}?act=read&path=/proc/self/status").text
    status = {name: value.split() for name, _, value in (line.partition(":") for line in text.splitlines())}
    assert status["Uid"] == status["Gid"] == ["1000"] * 4
    assert status["CapBnd"] == status["CapEff"] == ["0" * 16]
    assert status["NoNewPrivs"] == ["1"]


def test_the_root_is_read_only(agent):
    assert agent.call(f"{NAME}?act=write&path=/var/tmp/file&mb=1").text == "EROFS"


def test_tmp_is_writable_up_to_its_size(agent):
    assert agent.call(f"{NAME}?act=write&path=/tmp/file&mb=7").text == "written"
    assert agent.call(f"{NAME}?act=write&path=/tmp/file&mb=9").text == "ENOSPC"


def test_it_has_fns_limits(container):
    settings = container.attrs["HostConfig"]
    assert settings["Memory"] == 96 << 20
    assert settings["PidsLimit"] == 50
    assert settings["Init"] is True
    assert {limit["Name"]: (limit["Soft"], limit["Hard"]) for limit in settings["Ulimits"]} == {
        "nofile": (350, 350),
        "memlock": (65536, 65536),
        "sigpending": (5000, 5000),
        "msgqueue": (819200, 819200),
    }
    assert not settings["PortBindings"]


def test_it_shares_one_folder_with_the_host_which_holds_only_its_socket(container):
    [mount] = [mount for mount in container.attrs["Mounts"] if mount["Type"] != "tmpfs"]
    assert mount["Destination"] == "/tmp/iofs"
    assert [name for name in os.listdir(mount["Source"]) if "lsnr.sock" not in name] == []


def test_running_out_of_memory_is_named(agent):
    assert agent.call(f"{NAME}?act=allocate&mb=32").json() == {"allocated": 32 << 20}
    response = agent.call(f"{NAME}?act=allocate&mb=256")
    assert response.status_code == 502
    assert "out of memory" in response.json()["message"]
    agent.wait_for_line(NAME, "out of memory")
    assert agent.call(NAME).status_code == 200


def test_an_image_that_exits_at_start_shows_its_code_and_last_words(serve, engine, tmp_path):
    image = engine.build(tmp_path, 'CMD ["sh", "-c", "echo no licence file; exit 1"]')
    agent = serve(write_function(tmp_path / "quitter", None, image=image))
    response = agent.call("quitter")
    assert response.status_code == 502
    assert "code 1" in response.json()["message"]
    agent.wait_for_line("quitter", "no licence file")


def test_an_image_that_cannot_be_pulled_is_named(serve, engine, tmp_path):
    image = "127.0.0.1:1/absent:1"  # a registry that refuses at once, without leaving the machine
    agent = serve(write_function(tmp_path / "absent", None, image=image))
    response = agent.call("absent")
    assert response.status_code == 502
    assert image in response.json()["message"]


def test_a_socket_folder_that_the_engine_cannot_see_names_the_fix(serve, engine, tmp_path):
    if os.geteuid() != 0:
        unavailable("hiding a folder from the engine needs root")
    with tempfile.TemporaryDirectory() as sockets:
        # A mount that only the agent has, as when it runs in a container itself.
        hide = f'mount -t tmpfs private {sockets} && exec "$@"'
        launcher = [require_command("unshare"), "--mount", "sh", "-c", hide, "sh"]
        folder = write_function(tmp_path / "probe")
        agent = serve(folder, *engine.serve_options, "--socket-dir", sockets, launcher=launcher)
        response = agent.call("probe")
        assert response.status_code == 502
        assert "--socket-dir" in response.json()["message"]
        agent.process.terminate()
        agent.wait_for_exit()


def test_a_container_that_has_gone_leaves_no_descriptor(serve, engine, tmp_path):
    name = unique("brief")
    agent = serve(write_function(tmp_path / name), *engine.serve_options)

    def descriptors():
        return len(os.listdir(f"/proc/{agent.process.pid}/fd"))

    agent.call(name)
    before = descriptors()
    for _ in range(3):
        assert [agent.call(name + query).status_code for query in ("?act=crash", "")] == [502, 200]
    wait_until(lambda: descriptors() <= before, "the descriptors to be closed")
