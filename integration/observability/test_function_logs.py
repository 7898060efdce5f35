"""The operator sees what a function printed and why it failed. The caller sees only what is safe."""

import httpx
import pytest

from integration.harness import Agent, write_function


@pytest.fixture(scope="module")
def agent(runtime, tmp_path_factory):
    folder = tmp_path_factory.mktemp("diagnosis")
    write_function(folder / "probe", max_replicas=1)
    write_function(folder / "handlerless", "greeting = 'hello'")
    with Agent(folder, *runtime) as agent:
        yield agent


@pytest.mark.parametrize("stream", ["stdout", "stderr"])
def test_a_printed_line_is_logged_with_the_function_and_call(agent, stream):
    response = agent.call(f"probe?act=say&{stream}=1", content=f"written to {stream}")
    line = agent.wait_for_line(f"written to {stream}")
    assert "probe" in line
    assert response.headers["Fn-Call-Id"] in line


def test_lines_of_calls_in_quick_succession_keep_their_own_ids(agent):
    calls = [agent.start_call("probe?act=say", content=f"<{number}>") for number in range(30)]
    for number, call in enumerate(calls):
        assert call.result().headers["Fn-Call-Id"] in agent.wait_for_line(f"<{number}>")


def test_a_huge_line_is_cut_and_harms_nothing(agent):
    response = agent.call("probe?act=say", content="z" * 1_000_000 + "\nthe line after")
    assert response.headers["Fn-Call-Id"] in agent.wait_for_line("the line after")
    [line] = agent.lines("zzzz")
    assert 60_000 < len(line) < 70_000
    assert agent.call("probe").status_code == 200


def test_an_exception_is_502_and_its_traceback_goes_to_the_log(agent):
    response = agent.call("probe?act=fail")
    assert response.status_code == 502
    assert "Traceback" not in response.json()["message"]
    agent.wait_for_line(response.headers["Fn-Call-Id"], "Traceback")
    agent.wait_for_line(response.headers["Fn-Call-Id"], "RuntimeError: a detail for the operator")


def test_an_exception_in_a_stream_is_not_taken_for_its_end(agent):
    with pytest.raises((httpx.TransportError, httpx.HTTPStatusError)):
        agent.call("probe?act=drip&until=/&fail=1").raise_for_status()
    agent.wait_for_line("RuntimeError: the stream broke")
    assert agent.call("probe").status_code == 200


def test_a_crash_is_502_with_its_exit_code(agent):
    response = agent.call("probe?act=crash")
    assert response.status_code == 502
    assert "code 7" in response.json()["message"]
    agent.wait_for_line(response.headers["Fn-Call-Id"], "crashing")
    assert agent.call("probe").status_code == 200


def test_a_missing_handler_is_502_and_one_line_with_no_traceback(agent):
    response = agent.call("handlerless")
    assert response.status_code == 502
    agent.wait_for_line("handlerless", "@fdk.function")
    assert agent.lines("handlerless", "Traceback") == []


def test_a_program_that_exits_at_start_shows_its_code_and_last_words(serve, runtime, request, tmp_path):
    image = {"run_image": request.getfixturevalue("engine").base_image} if runtime else {}
    command = ["sh", "-c", "echo no licence file >&2; exit 3"]
    agent = serve(write_function(tmp_path / "quitter", None, command=command, **image), *runtime)
    response = agent.call("quitter")
    assert response.status_code == 502
    assert "code 3" in response.json()["message"]
    agent.wait_for_line("quitter", "no licence file")
    agent.wait_for_line("quitter", "code 3")


def test_a_command_that_does_not_exist_is_named(serve, tmp_path):
    agent = serve(write_function(tmp_path / "typo", None, command=["no-such-program"]))
    response = agent.call("typo")
    assert response.status_code == 502
    agent.wait_for_line("typo", "no-such-program")
    assert agent.lines("Traceback") == []
