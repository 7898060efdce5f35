"""The commands that talk to a running agent."""

import json
import subprocess

import pytest

from integration.harness import Agent, free_port, run_slimfn, write_function
from integration.harness.agent import SLIMFN, environment

STREAM_ECHO = "import fdk\n\n@fdk.function\ndef echo(request):\n    return request.stream()"


@pytest.fixture(scope="module")
def agent(tmp_path_factory):
    root = tmp_path_factory.mktemp("cli")
    write_function(root / "probe", max_replicas=3, config={"NOTE": "a\x1b[31mb"})
    write_function(root / "stream", STREAM_ECHO)
    with Agent(root) as agent:
        yield agent


@pytest.mark.parametrize(("name", "size"), [("probe", 1), ("stream", 80_000)])
def test_invoke_is_binary_safe_at_any_size(agent, name, size):
    body = bytes(range(256)) * size
    assert agent.cli("invoke", name, "--path", "?act=echo", input=body).stdout == body


def test_invoke_sends_the_method_path_and_headers_that_it_is_given(agent):
    result = agent.cli("invoke", "probe", "-X", "put", "--path", "/a b?c=d", "-H", "Foo: é", "-d", "text")
    seen = json.loads(result.stdout)
    assert [seen[key] for key in ("method", "path", "query_string", "body")] == [
        "PUT",
        "/a%20b",
        "c=d",
        "text",
    ]
    assert seen["headers"]["foo"] == ["é"]
    assert "authorization" not in seen["headers"]


def test_invoke_fails_when_the_call_does(agent, tmp_path):
    failed = agent.cli("invoke", "probe", "--path", "?act=fail", fails=True)
    assert (failed.stdout, "502" in failed.stderr, "RuntimeError" in failed.stderr) == ("", True, True)
    refusal = json.dumps({"body": "no such order", "status": 404})
    refused = agent.cli("invoke", "probe", "--path", "?act=reply", "-d", refusal, fails=True)
    assert (refused.stdout, "404" in refused.stderr) == ("no such order", True)
    cut = agent.cli("invoke", "probe", "--path", f"?act=drip&fail&until={tmp_path}", fails=True)
    assert (cut.stdout, "broke off" in cut.stderr) == ("first\n", True)


@pytest.mark.parametrize("command", ["invoke", "inspect", "logs", "delete"])
def test_a_mistyped_name_gets_a_suggestion(agent, command):
    assert "Did you mean 'probe'?" in agent.cli(command, "prboe", fails=True).stderr


def test_list_and_inspect(agent):
    assert [line.split()[0] for line in agent.cli("list").stdout.splitlines()] == ["NAME", "probe", "stream"]
    assert [f["origin"] for f in json.loads(agent.cli("list", "--json").stdout)] == ["served", "served"]
    assert "Did you mean 'default'?" in agent.cli("list", "--app", "defualt", fails=True).stderr
    assert json.loads(agent.cli("inspect", "probe", "--app", "default", "--json").stdout)["max_replicas"] == 3
    assert r"NOTE: a\x1b[31mb" in agent.cli("inspect", "probe").stdout


def test_logs_by_function_call_and_count(agent):
    ids = [agent.call("probe?act=say", content=f"line {n}\x1b").headers["Fn-Call-Id"] for n in range(3)]
    agent.wait_for_line("line 2")
    [line] = agent.cli("logs", "--call", ids[1]).stdout.splitlines()
    assert line.endswith(rf"[probe {ids[1]}] line 1\x1b")
    assert json.loads(agent.cli("logs", "probe", "-n", 1, "--json").stdout)["message"] == "line 2\x1b"
    assert "line 2" not in agent.cli("logs", "stream").stdout


def test_logs_follow_until_the_agent_stops(serve, tmp_path):
    agent = serve(write_function(tmp_path / "probe"), "--drain-timeout", 600)
    agent.call("probe?act=say", content="earlier")
    command = [SLIMFN, "logs", "-f", "probe", "--data-dir", agent.data_dir]
    with subprocess.Popen(command, stdout=subprocess.PIPE, text=True, env=environment({})) as follower:
        assert "earlier" in follower.stdout.readline()
        agent.call("probe?act=say", content="later")
        assert "later" in follower.stdout.readline()
        agent.process.terminate()
        assert (agent.wait_for_exit(), follower.wait()) == (0, 0)


def test_delete_lets_a_running_call_finish_and_asks_before_an_app(serve, gate, tmp_path):
    agent = serve()
    agent.cli("deploy", write_function(tmp_path / "a"), write_function(tmp_path / "b"), "--app", "shop")
    held = agent.hold("a", gate)
    agent.cli("delete", "a")
    assert agent.call("a").status_code == 404
    gate.touch()
    assert held.result().status_code == 200
    agent.cli("delete", "--app", "shop", input="n\n", fails=True)
    assert agent.call("b").status_code == 200
    agent.cli("delete", "--app", "shop", "--yes")
    assert agent.api("GET", "apps") == {"items": []}


def test_the_shell_completes_commands_and_function_names(agent):
    def completions(words):
        variables = {
            "_SLIMFN_COMPLETE": "bash_complete",
            "COMP_WORDS": words,
            "COMP_CWORD": str(words.count(" ")),
        }
        return [line.partition(",")[2] for line in agent.cli(env=variables).stdout.split()]

    assert completions("slimfn dep") == ["deploy"]
    assert completions("slimfn invoke pr") == ["probe"]


def test_with_no_agent_the_fix_is_named():
    [line] = run_slimfn("list", "--url", f"http://127.0.0.1:{free_port()}").stderr.splitlines()
    assert "slimfn serve" in line


def test_init_overwrites_nothing(tmp_path):
    (tmp_path / "func.yml").write_text("name: mine")
    assert "func.yml exists" in run_slimfn("init", tmp_path).stderr
    assert [path.name for path in tmp_path.iterdir()] == ["func.yml"]


def test_invoke_sends_a_json_object_or_array_as_json(serve, tmp_path):
    def sent_as(*arguments, **options):
        return agent.cli("invoke", "f", *arguments, **options).stdout

    code = "import fdk\nmain = fdk.function(lambda request: request.headers.get('content-type', 'none'))"
    agent = serve(write_function(tmp_path / "f", code))
    assert [sent_as("-d", '{"a":1}'), sent_as(input="[1]"), sent_as("-d", "1")] == [
        *["application/json"] * 2,
        "none",
    ]
    assert sent_as("-d", "{}", "-H", "content-type: text/plain") == "text/plain"
