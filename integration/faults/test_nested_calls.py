"""Functions that wait for another, and hold the memory that it needs."""

import pytest

from integration.harness import slimfaas, wait_until, write_function


def ask_inner(agent, name, gate):
    return agent.start_call(f"{name}?act=ask&helper=call&until={gate}", json={"function": "inner"})


@pytest.mark.parametrize("trust", ["Trusted", "Untrusted"])
def test_one_is_refused_at_once_and_the_other_then_runs(serve, tmp_path, gate, trust):
    for name in "a", "b", "inner":
        write_function(tmp_path / name, timeout=100, annotations=slimfaas(DefaultTrust=trust))
    agent = serve(tmp_path, "--max-memory", 256)
    calls = [ask_inner(agent, name, gate) for name in "ab"]
    agent.wait_for_lines(2, "about to ask")
    gate.touch()
    assert {call.result().json().get("failed") for call in calls} == {503, None}
    agent.wait_for_line("asking failed", "--max-memory")


@pytest.mark.parametrize("trust", ["Trusted", "Untrusted"])
def test_it_waits_for_a_replica_that_will_end_by_itself(serve, tmp_path, gate, trust):
    for name in "a", "b", "inner":
        write_function(tmp_path / name, timeout=100, annotations=slimfaas(DefaultTrust=trust))
    agent = serve(tmp_path, "--max-memory", 256)
    unrelated, nested = agent.hold("b", gate), ask_inner(agent, "a", "/")
    wait_until(lambda: agent.metrics()['slimfn_calls_waiting{function="inner"}'], "the nested call")
    gate.touch()
    assert (unrelated.result().status_code, "answer" in nested.result().json()) == (200, True)
