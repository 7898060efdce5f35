"""Tokens among agents that share a database."""

import pytest

from integration.harness import Agent, bearer, run_slimfn, slimfaas, wait_until, worker, write_function
from integration.harness.faults import frozen
from integration.harness.workers import wait_until_bridged


@pytest.fixture
def shared(postgres):
    return "--db", postgres.new_database(), "--peer-port", 0


def opens(agent, token):
    return agent.http.get("/v2/apps", headers=bearer(token)).status_code == 200


def test_a_change_holds_on_every_agent_once_it_is_answered(serve, shared):
    a, b = serve(*shared), serve(*shared)
    for number in range(10):
        token = a.make_token(f"t{number}", "read")
        assert opens(b, token)
        assert b.api("DELETE", f"tokens/t{number}") == {"unconfirmed_agents": 0}
        assert not opens(a, token)


def test_an_agent_that_does_not_confirm_is_reported_and_catches_up(serve, shared):
    a, b = serve(*shared), serve(*shared)
    token = a.make_token("t", "read")
    with frozen(b, at_least=0):
        unconfirmed = a.api("DELETE", "tokens/t")["unconfirmed_agents"]
    assert unconfirmed == 1
    wait_until(lambda: not opens(b, token), "the revocation")


def test_a_worker_on_another_agent_learns_the_caller(serve, run, shared):
    a, b = serve(*shared), serve(*shared, workers=True)
    run(worker(b.ws_url))
    wait_until_bridged(a, "w")
    seen = a.call("w", headers=bearer(a.make_token("acme", "read"))).json()
    assert seen["headers"]["Fn-Slim-Caller"] == ["acme"]


@pytest.mark.parametrize("name", ["token", "worker-token"])
def test_an_edited_file_replaces_the_token_everywhere_and_for_good(serve, shared, tmp_path, name):
    def value(folder):
        return (tmp_path / folder / name).read_text().strip()

    running = serve(*shared, data_dir=tmp_path / "running")
    for folder in "edited", "stopped":
        with Agent(*shared, data_dir=tmp_path / folder):
            old = value(folder)
    (tmp_path / "edited" / name).write_text("the-new-one\n")
    agents = [running, *(serve(*shared, data_dir=tmp_path / each) for each in ("edited", "stopped"))]
    wait_until(
        lambda: {value(each) for each in ("running", "edited", "stopped")} == {"the-new-one"}, "the files"
    )
    if name == "token":
        assert [(opens(each, old), opens(each, "the-new-one")) for each in agents] == [(False, True)] * 3

    agents[1].process.terminate()
    agents[1].wait_for_exit()
    (tmp_path / "edited" / name).write_text(old)
    refused = run_slimfn("serve", *shared, "--port", 0, "--ws-port", 0, "--data-dir", tmp_path / "edited")
    assert (refused.returncode, "has been replaced" in refused.stderr, value("edited")) == (1, True, old)


def test_a_folder_that_joins_with_a_token_of_its_own_keeps_a_copy(serve, shared, tmp_path):
    first = serve(*shared)
    with Agent(data_dir=tmp_path / "data") as alone:
        own = alone.token
    joined = serve(*shared, data_dir=tmp_path / "data")
    assert (joined.token, (tmp_path / "data" / "token.replaced").read_text().strip()) == (first.token, own)
    assert joined.lines("now holds the database's token")


def test_pg_dump_covers_functions_source_the_queue_and_tokens(serve, shared, postgres, tmp_path, gate):
    with Agent(*shared, "--drain-timeout", 0) as agent:
        private = slimfaas(DefaultVisibility="Private", NumberParallelRequest=1)
        agent.cli("deploy", write_function(tmp_path / "f", annotations=private))
        token, main = bearer(agent.make_token("acme", "call:f")), agent.token
        calls = [
            agent.enqueue(f"f?act=hold&until={gate}", content="x" * size, headers=token)
            for size in (1, 300_000)
        ]
        agent.wait_for_line("holding")
        assert "pg_dump" in agent.cli("backup", tmp_path / "backup", fails=True).stderr
        copy = postgres.dump_and_restore(shared[1])
    gate.touch()
    restored = serve("--db", copy, "--peer-port", 0)
    assert restored.token == main
    for call_id, size in zip(calls, (1, 300_000), strict=True):
        restored.wait_for_call(call_id)
        seen = restored.http.get(f"/async-function-result/f/{call_id}", headers=token).json()
        assert (len(seen["body"]), seen["caller"]) == (size, "acme")
