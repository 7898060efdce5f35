"""`protocol: http`: plain web servers as functions."""

import pytest

from integration.harness import WEB_SERVER, wait_until, write_function


@pytest.fixture(params=["process", "docker"])
def anywhere(request):
    return request.getfixturevalue("beside_engine").serve_options if request.param == "docker" else ()


def write_web(tmp_path, **func_yaml):
    return write_function(tmp_path / "web", WEB_SERVER, protocol="http", **func_yaml)


def test_requests_and_responses_pass_unchanged(serve, anywhere, tmp_path):
    agent = serve(write_web(tmp_path), *anywhere)
    sent = [("Foo", "2"), ("Foo", "3"), ("Fn-Call-Id", "forged"), ("Fn-Slim-Params", "forged")]
    response = agent.call("web/a%2Fb/?status=502&b=x%3Dy+z&d", "PUT", content="hi", headers=sent)
    seen = response.json()
    assert (response.status_code, response.headers.get_list("Set-Cookie")) == (502, ["a=1", "b=2"])
    assert (seen["method"], seen["target"], seen["body"]) == ("PUT", "/a%2Fb/?status=502&b=x%3Dy+z&d", "hi")
    assert [value for name, value in seen["headers"] if name == "Foo"] == ["2", "3"]
    assert ["Fn-Call-Id", response.headers["Fn-Call-Id"]] in seen["headers"]
    assert "forged" not in response.text

    body = bytes(range(256)) * 8192
    assert agent.call("web?act=echo", content=body).content == body
    assert int(agent.call("web", "HEAD").headers["Content-Length"]) > 0
    assert agent.http.post(agent.invoke_path("web"), content="x").json()["target"] == "/"


def test_a_crash_is_502_and_the_call_is_not_sent_again(serve, anywhere, tmp_path):
    agent = serve(write_web(tmp_path), *anywhere)
    assert agent.call("web").status_code == 200
    assert agent.call("web?act=crash").status_code == 502
    agent.wait_for_line("exited with code 7")
    assert agent.call("web?after").status_code == 200
    agent.wait_for_line("received POST /?after")
    assert len(agent.lines("received", "act=crash")) == 1


def test_connections_are_reused(serve, tmp_path):
    agent = serve(write_web(tmp_path))
    assert len({agent.call("web").json()["connection"] for _ in range(20)}) < 5


def test_one_replica_takes_calls_side_by_side_up_to_its_concurrency(serve, gate, tmp_path):
    agent = serve(write_web(tmp_path, concurrency=3))
    held = [agent.hold("web", gate) for _ in range(3)]
    fourth = agent.call("web").json()["pid"]
    gate.touch()
    [pid] = {call.result().json()["pid"] for call in held}
    assert pid != fourth


def test_a_timeout_ends_the_call_and_not_the_server(serve, gate, tmp_path, clock):
    agent = serve(write_web(tmp_path, timeout=1), env=clock.env)
    with clock.held():
        pid = agent.call("web").json()["pid"]
    assert agent.call(f"web?act=hold&until={gate}").status_code == 504
    with clock.held():
        assert agent.call("web").json()["pid"] == pid


def test_no_call_is_sent_before_the_readiness_check_passes(serve, gate, tmp_path):
    agent = serve(write_web(tmp_path, ready_path="/ready", config={"READY_FILE": str(gate)}))
    call = agent.start_call("web")
    wait_until(lambda: len(agent.lines("asked if ready")) > 3, "several checks")
    assert agent.lines("received") == []
    gate.touch()
    assert call.result().status_code == 200


def test_a_server_that_never_listens_is_named(serve, tmp_path):
    waits = {"SlimFaas/Configuration": {"DefaultSync": {"HttpTimeout": 1}}}
    folder = write_function(
        tmp_path / "web", "import time; time.sleep(99)", protocol="http", annotations=waits
    )
    agent = serve(folder, "--start-timeout", 1)
    assert agent.call("web").status_code in (503, 504)
    agent.wait_for_line("not ready within 1 s", "$HOST:$PORT")


def test_a_command_is_given_its_port(serve, anywhere, tmp_path):
    command = "python -m http.server --bind $HOST $PORT"
    folder = write_function(
        tmp_path / "web", None, files={"a.txt": "static"}, protocol="http", command=command
    )
    assert serve(folder, *anywhere).call("web/a.txt", "GET").text == "static"


def test_an_image_is_reached_on_the_port_that_it_exposes(serve, beside_engine, tmp_path):
    image = beside_engine.build(tmp_path, "EXPOSE 5000", 'CMD ["python3", "-m", "http.server", "5000"]')
    agent = serve(write_function(tmp_path / "web", None, image=image, protocol="http"))
    assert "Debian" in agent.call("web/etc/os-release", "GET").text
