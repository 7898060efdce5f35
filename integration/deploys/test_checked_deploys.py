"""A deploy moves calls to new code only once that has loaded."""

import json

import pytest

from integration.harness import WEB_SERVER, is_running, unique, wait_until, write_function
from integration.harness.traffic import saying, traffic

BROKEN = saying("broken", "import requets")


def waiting_for(path):
    """Code that does not finish loading until this file exists."""
    return f"import os, time\nprint('loading')\nwhile not os.path.exists({str(path)!r}): time.sleep(0.01)"


def test_good_broken_slow_and_good_code_and_a_rollback_fail_no_call(request, serve, run, runtime, tmp_path):
    agent, name = serve(*runtime), unique("shop")
    gate = "/tmp/gate" if runtime else tmp_path / "gate"

    def write(code):
        return write_function(tmp_path / name, code, max_replicas=2)

    def go_on_with(word):
        before = answers[word]
        assert agent.call(name).text == word
        wait_until(lambda: answers[word] > before + 10, f"more calls to answer {word}")

    agent.cli("deploy", write(saying("first")))
    with traffic(name, agent) as answers:
        go_on_with("first")
        refused = agent.cli("deploy", write(BROKEN), fails=True)
        assert (refused.returncode, refused.stdout) == (1, "")
        assert "import requets" in refused.stderr
        assert "ModuleNotFoundError: No module named 'requets'" in refused.stderr
        go_on_with("first")

        slow = run(agent.start_cli("deploy", write(saying("slow", waiting_for(gate)))))
        slow.wait_for_line(f"{name}: loading")
        go_on_with("first")
        if runtime:
            request.getfixturevalue("engine").containers(name)[0].exec_run(["touch", gate])  # the newest
        else:
            gate.touch()
        assert slow.wait_for_exit() == 0
        assert agent.call(name).text == "slow"
        agent.cli("deploy", write(saying("last")))
        go_on_with("last")

        agent.cli("rollback", name, "--to", 1)
        go_on_with("first")
    assert "broken" not in answers
    assert [(each["revision"], each["current"]) for each in agent.history(name)] == [
        (1, True),
        (2, False),
        (3, False),
    ]


def test_the_replica_that_was_checked_takes_the_calls_and_a_running_call_ends_on_the_old(
    serve, tmp_path, gate
):
    agent, folder = serve(), write_function(tmp_path / "probe", max_replicas=1)
    agent.cli("deploy", folder)
    held = agent.hold("probe", gate)
    code = "import os, fdk\nprint('loaded', os.getpid())\nmain = fdk.function(lambda request: os.getpid())"
    steps = agent.cli("deploy", write_function(folder, code)).stderr
    assert f"probe: loaded {agent.call('probe').text}\n" in steps
    gate.touch()
    assert held.result().json()["path"] == "/"
    assert len(agent.lines("loaded")) == 1


def test_a_first_deploy_that_fails_is_stored_and_fails_each_time(serve, tmp_path):
    agent, folder = (
        serve(),
        write_function(tmp_path / "f", "import os\nos.environ['MODE']\n" + saying("fine")),
    )
    assert "stored all the same" in agent.cli("deploy", folder, fails=True).stderr
    assert "KeyError: 'MODE'" in agent.cli("deploy", folder, fails=True).stderr
    agent.api("PUT", f"fns/{agent.api('GET', 'functions/f')['id']}", {"config": {"MODE": "on"}})
    agent.cli("deploy", folder)
    assert (agent.call("f").text, len(agent.history("f"))) == ("fine", 2)


def test_with_no_check_it_is_stored_and_nothing_starts(serve, tmp_path):
    agent = serve()
    agent.cli("deploy", write_function(tmp_path / "f", saying("good")), "--no-check")
    assert (agent.replicas("f"), agent.api("GET", "functions/f")["starting_replicas"]) == (0, 0)
    agent.cli("deploy", write_function(tmp_path / "f", BROKEN), "--no-check")
    assert agent.call("f").status_code == 502
    agent.cli("rollback", "f")
    assert agent.call("f").text == "good"


def test_the_installers_own_words_are_printed(serve, tmp_path):
    agent, folder = serve(), write_function(tmp_path / "f", saying("good"))
    agent.cli("deploy", folder)
    write_function(folder, None, files={"requirements.txt": "--no-index\nno-such-package-here"})
    assert "no-such-package-here" in agent.cli("deploy", folder, fails=True).stderr
    assert agent.call("f").text == "good"


def test_a_web_server_must_be_ready(serve, tmp_path):
    agent, folder = serve(), write_function(tmp_path / "web", WEB_SERVER, protocol="http")
    agent.cli("deploy", folder)
    refused = agent.cli("deploy", write_function(folder, "raise SystemExit('no database')"), fails=True)
    assert "web: no database" in refused.stderr
    assert agent.call("web/page").json()["target"] == "/page"


def test_an_apps_functions_switch_together_or_not_at_all(serve, tmp_path):
    def deploy(config, fails=False, **code):
        (tmp_path / "app.yaml").write_text(json.dumps({"name": "shop", "config": config}))
        folders = [write_function(tmp_path / name, text) for name, text in code.items()]
        return agent.cli("deploy", *folders, fails=fails).stderr

    def answers():
        return [agent.call(name).text for name in "ab"]

    agent, needs_number = serve(), "import os\nint(os.environ['N'])"
    deploy({"N": "1"}, a=saying("a1"), b=saying("b1", needs_number))
    deploy({"N": "1"}, a=saying("a2"), b=BROKEN, c=saying("c"), fails=True)
    assert (answers(), agent.call("c").status_code) == (["a1", "b1"], 404)
    assert "failed for b.shop" in deploy({"N": "one"}, a=saying("a2"), fails=True)
    assert answers() == ["a1", "b1"]

    deploy({"N": "1"}, c=BROKEN, fails=True)
    assert "c.shop: does not load with or without" in deploy({"N": "2"}, a=saying("a2"), b=saying("b2"))
    assert answers() == ["a2", "b2"]


@pytest.mark.parametrize("victim", ["agent", "command"])
def test_a_kill_during_the_check_leaves_the_old_revision(serve, run, tmp_path, victim):
    agent = serve(data_dir=tmp_path / "data")
    agent.cli("deploy", write_function(tmp_path / "f", saying("old")))
    code = saying("new", "import os\nprint('pid', os.getpid())\n" + waiting_for(tmp_path / "never"))
    deploy = run(agent.start_cli("deploy", write_function(tmp_path / "f", code)))
    pid = deploy.wait_for_line("f: pid").split()[-1]
    (agent if victim == "agent" else deploy).process.kill()
    assert deploy.wait_for_exit() != 0
    wait_until(lambda: not is_running(pid), "the candidate to end")
    if victim == "agent":
        agent = serve(data_dir=tmp_path / "data")
    assert (agent.call("f").text, len(agent.history("f"))) == ("old", 1)


def test_a_change_during_the_check_is_not_stored_unchecked(serve, run, tmp_path, gate):
    agent = serve()
    agent.cli("deploy", write_function(tmp_path / "f", saying("old")))
    deploy = run(agent.start_cli("deploy", write_function(tmp_path / "f", saying("new", waiting_for(gate)))))
    deploy.wait_for_line("f: loading")
    agent.api("PUT", f"fns/{agent.api('GET', 'functions/f')['id']}", {"config": {"A": "1"}})
    gate.touch()
    assert (deploy.wait_for_exit(), agent.call("f").text) == (1, "old")
    assert deploy.lines("changed by someone else")


def test_a_full_memory_budget_does_not_prevent_a_deploy(serve, tmp_path):
    agent = serve("--max-memory", 128)
    for word in "one", "two":
        agent.cli("deploy", *(write_function(tmp_path / name, saying(word)) for name in "ab"))
        assert [agent.call(name).text for name in "ab"] == [word, word]
    assert (
        "--max-memory" in agent.cli("deploy", write_function(tmp_path / "a", memory=256), fails=True).stderr
    )
    assert agent.call("a").text == "two"


def test_each_of_several_agents_is_checked_and_switches_to_a_warm_replica(serve, postgres, tmp_path):
    options = ("--db", postgres.new_database(), "--peer-port", 0)
    agents = [serve(*options, env={"ONLY_HERE": "1"}), serve(*options)]
    folder = write_function(tmp_path / "f", saying("old"), max_replicas=1)
    agents[0].cli("deploy", folder)
    with traffic("f", *agents):
        write_function(folder, saying("partial"), max_replicas=1, secrets={"KEY": {"env": "ONLY_HERE"}})
        refused = agents[0].cli("deploy", folder, fails=True).stderr
        assert ("ONLY_HERE is not set" in refused, "on the agent 127.0.0.1" in refused) == (True, True)
        agents[1].cli("deploy", write_function(folder, saying("new", "print('loaded')"), max_replicas=1))
        assert [agent.call("f").text for agent in agents] == ["new", "new"]
        agents[0].cli("rollback", "f")
        assert [agent.call("f").text for agent in agents] == ["old", "old"]
    assert [len(agent.lines("loaded")) for agent in agents] == [1, 1]
    assert not agents[0].lines("internal error") + agents[1].lines("internal error")

    agents[1].process.kill()
    assert "not checked on the agent" in agents[0].cli("deploy", folder).stderr
    assert agents[0].call("f").text == "new"


def test_another_agent_stops_the_candidate_of_a_deploy_that_changes_nothing(serve, postgres, tmp_path):
    options = ("--db", postgres.new_database(), "--peer-port", 0)
    asked, other = serve(*options), serve(*options)
    for _ in range(2):
        asked.cli(
            "deploy", write_function(tmp_path / "f", saying("f", "import os\nprint('pid', os.getpid())"))
        )
    kept, spare = (line.split()[-1] for line in other.wait_for_lines(2, "] pid "))
    wait_until(lambda: not is_running(spare), "the candidate to end")
    assert is_running(kept)
