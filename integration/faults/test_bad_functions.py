"""A function that lies, never ends or floods its log costs only its own call."""

import httpx
import pytest

from integration.harness import is_running, wait_until

pytestmark = pytest.mark.usefixtures("bystander")

OK = "HTTP/1.1 200 OK\r\n"
CHUNKED = OK + "Transfer-Encoding: chunked\r\n\r\n"


def outcome(agent, target, **options):
    try:
        return agent.call(target, **options).status_code
    except httpx.RemoteProtocolError:
        return "cut short"


def assert_next_call_is_its_own(agent, name="raw"):
    response = agent.call(name, content="next")
    assert (response.json()["body"], response.json()["calls"][-1]) == ("next", response.headers["Fn-Call-Id"])


@pytest.mark.parametrize(
    ("answer", "expected"),
    [
        pytest.param(
            f"{OK}Content-Length: 0\r\n\r\n{OK}Content-Length: 5\r\n\r\nstale", 200, id="two-answers"
        ),
        pytest.param(OK + "Content-Length: 1\r\nContent-Length: 2\r\n\r\nab", 502, id="two-lengths"),
        pytest.param(OK + "Content-Length: 1\r\n" + CHUNKED[len(OK) :] + "0\r\n\r\n", 502, id="two-framings"),
        pytest.param(CHUNKED + "zz\r\n", 502, id="bad-chunk"),
        pytest.param(OK + "Fn-Http-H-A: 1\rSet-Cookie: b=2\r\nContent-Length: 0\r\n\r\n", 502, id="return"),
        pytest.param(OK + "Fn-Http-H-A: 1\0\r\nContent-Length: 0\r\n\r\n", 502, id="nul"),
        pytest.param("HTTP/1.1 101 Switching Protocols\r\nUpgrade: h2c\r\n\r\n", 502, id="switch"),
    ],
)
def test_an_answer_that_lies(agent, answer, expected):
    assert outcome(agent, "raw?act=send", content=answer) == expected
    assert_next_call_is_its_own(agent)


@pytest.mark.parametrize(
    ("name", "answer", "expected"),
    [
        pytest.param("raw", OK + "|Padding: " + "x" * 1000 + "\r\n", 502, id="head"),
        pytest.param("hasty", "|HTTP/1.1 102 Processing\r\n\r\n", 504, id="interim-answers"),
        pytest.param("hasty", OK + "Content-Length: 9\r\n\r\nshort|", "cut short", id="less-than-its-length"),
        pytest.param("hasty", CHUNKED + "|1\r\nx\r\n", "cut short", id="body"),
    ],
)
def test_an_answer_that_never_ends(agent, module_clock, name, answer, expected):
    with module_clock.held():
        pid = agent.call(name).json()["pid"]
    assert outcome(agent, f"{name}?act=repeat", content=answer) == expected
    wait_until(lambda: not is_running(pid), "the replica to be stopped")
    with module_clock.held():
        assert_next_call_is_its_own(agent, name)


@pytest.mark.parametrize(
    "header", [("A", "1\r\nSet-Cookie: b=2"), ("A", "1\n\nbody"), ("A\r\nSet-Cookie", "b=2")]
)
def test_a_handler_cannot_put_a_line_break_in_a_header(agent, header):
    pid = agent.call("fdk").json()["pid"]
    response = agent.call("fdk?act=reply", json={"body": "", "headers": [header]})
    assert (response.status_code, response.headers.get("Set-Cookie")) == (502, None)
    assert agent.call("fdk").json()["pid"] == pid


@pytest.mark.parametrize(("act", "expected"), [("fail", 502), ("drip&fail&until=/", "cut short")])
def test_a_failure_spares_the_other_calls_of_its_replica(agent, gate, act, expected):
    held = agent.hold("concurrent", gate)
    assert outcome(agent, f"concurrent?act={act}") == expected
    gate.touch()
    assert held.result().status_code == 200
    assert agent.call("concurrent").status_code == 200


def test_a_crash_fails_each_call_of_its_replica_once(agent, gate):
    held = agent.hold("concurrent", gate)
    for response in agent.call("concurrent?act=crash"), held.result():
        assert (response.status_code, response.json()["message"]) == (502, "the function exited with code 7")
    assert agent.call("concurrent").status_code == 200


def test_calls_go_on_beside_a_flood_of_output(agent, gate):
    flood = agent.start_call(f"fdk?act=flood&count=1000000&until={gate}", content="flooding\n" * 10)
    agent.wait_for_line("flooding")
    for _ in range(20):
        assert_next_call_is_its_own(agent)
    assert not flood.done()
    gate.touch()
    assert flood.result().status_code == 200
