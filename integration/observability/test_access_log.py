"""One line for each call."""

import json
import re

import pytest

from integration.harness import slimfaas, write_function

QUIET = "import fdk\n@fdk.function\ndef quiet(request): return fdk.Response('', 418)"


@pytest.mark.parametrize(
    "options", [["--access-log", "--log-level", "error"], ["--log-level", "debug"], ["--debug"]], ids=" ".join
)
def test_a_call_has_a_line_without_its_query(serve, tmp_path, options):
    agent = serve(write_function(tmp_path / "quiet", QUIET), *options)
    call_id = agent.call("quiet/orders/17?key=hush", "GET").headers["Fn-Call-Id"]
    line = agent.wait_for_line(call_id)
    assert re.search(rf"\[quiet {call_id}\] GET /function/quiet/orders/17 418 [\d.]+ ms$", line)
    assert "hush" not in agent.output


def test_there_is_no_line_by_default(serve, tmp_path):
    agent = serve(write_function(tmp_path / "quiet", QUIET))
    agent.call("quiet/orders/17")
    agent.wait_for_line(agent.enqueue("quiet"), "dead letter")
    assert not agent.lines("/orders/17")


def test_each_route_has_one_line_with_fields(serve, tmp_path):
    triggers = [{"name": "t", "type": "http", "source": "/tea"}]
    folder = write_function(tmp_path / "f", triggers=triggers, annotations=slimfaas(SubscribeEvents="news"))
    agent = serve(folder, "--access-log", "--log-format", "json")
    invoke = "/invoke/" + re.search(r"/invoke/(\w+)", agent.wait_for_line("/invoke/"))[1]
    trigger = re.search(r"/t/\w+/tea", agent.wait_for_line("/tea"))[0]
    agent.wait_for_call(call_id := agent.enqueue("f?key=hush"))
    for path in (invoke, trigger, "/publish-event/news", "/function/missing?key=hush"):
        agent.http.post(path)
    agent.wait_for_line("/function/missing")

    lines = list(map(json.loads, agent.lines("duration_ms")))
    assert sorted((each["path"], each["status"], each.get("try", 0)) for each in lines) == [
        ("/async-function/f", 200, 1),
        ("/async-function/f", 202, 0),
        ("/function/missing", 404, 0),
        (invoke, 200, 0),
        ("/publish-event/news", 200, 0),
        ("/publish-event/news", 204, 0),
        (trigger, 200, 0),
    ]
    assert {(each["call_id"], each["method"]) for each in lines[:2]} == {(call_id, "POST")}
