"""A mistake in setting up gets one clear line, and no traceback."""

import socket

import pytest

from integration.harness import run_slimfn, write_function


@pytest.fixture
def refusal(tmp_path):
    """The one line with which `slimfn serve` refuses its arguments."""

    def refusal(*arguments):
        result = run_slimfn("serve", "--port", 0, "--data-dir", tmp_path / "data", *arguments)
        assert result.returncode != 0
        assert "Traceback" not in result.stdout
        [line] = result.stderr.splitlines()
        assert line.startswith("Error: ")
        return line

    return refusal


def test_a_taken_port(refusal, tmp_path):
    with socket.create_server(("127.0.0.1", 0)) as squatter:
        port = squatter.getsockname()[1]
        line = refusal(write_function(tmp_path / "probe"), "--port", port)
    assert str(port) in line
    assert "in use" in line


def test_broken_yaml(refusal, tmp_path):
    folder = write_function(
        tmp_path / "probe", files={"func.yaml": "name: probe\nmemory: 128\ntimeout: a: b\n"}
    )
    assert f"{folder / 'func.yaml'}:3" in refusal(folder)


def test_a_setting_of_the_wrong_type(refusal, tmp_path):
    line = refusal(write_function(tmp_path / "probe", memory="plenty"))
    assert "func.yaml" in line
    assert "memory" in line


def test_two_functions_of_one_name(refusal, tmp_path):
    first, second = (write_function(tmp_path / folder, name="twin") for folder in ("first", "second"))
    line = refusal(first, second)
    assert "twin" in line
    assert str(first) in line
    assert str(second) in line


def test_a_path_that_does_not_exist(refusal, tmp_path):
    assert str(tmp_path / "absent") in refusal(tmp_path / "absent")


def test_an_unreachable_engine_fails_only_the_functions_that_need_it(serve, tmp_path):
    write_function(tmp_path / "boxed", None, image="example/boxed:1")
    write_function(tmp_path / "probe")
    agent = serve(tmp_path, env={"DOCKER_HOST": f"unix://{tmp_path}/no.sock"})

    response = agent.call("boxed")
    assert response.status_code == 502
    assert "Docker" in response.json()["message"]
    agent.wait_for_line("Docker", "no.sock")
    assert agent.lines("Traceback") == []
    assert agent.call("probe").status_code == 200
