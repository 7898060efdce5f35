"""`slimfn queue`, and what becomes of calls that cannot run."""

import json

from integration.harness import slimfaas, write_function

PICKY = """
import os
import fdk

@fdk.function
def picky(request):
    return "done" if os.path.exists(request.query["needs"]) else fdk.Response("not yet", status=409)
"""


def test_dead_letters_are_listed_shown_retried_and_purged(tmp_path, serve):
    agent, needed = serve(write_function(tmp_path / "f", PICKY)), tmp_path / "needed"
    first, second = (agent.enqueue(f"f?needs={needed}", content=b"\x1b[2Jbody") for _ in range(2))
    for call_id in (first, second):
        agent.wait_for_call(call_id, "dead")

    assert agent.cli("queue").stdout.splitlines()[1].split() == ["f", "0", "0", "0", "0", "0", "2"]
    assert {call["id"] for call in json.loads(agent.cli("queue", "list", "--json").stdout)} == {first, second}
    assert "the function answered 409" in agent.cli("queue", "list", "-f", "f").stdout
    shown = agent.cli("queue", "show", first).stdout
    assert all(text in shown for text in ("not yet", "body"))
    assert "\x1b" not in shown

    needed.touch()
    assert agent.cli("queue", "retry", first).stdout == "Queued 1 call again.\n"
    assert agent.result("f", first).text == "done"
    assert "only a dead letter" in agent.cli("queue", "retry", first, fails=True).stderr

    agent.cli("queue", "purge", fails=True)
    agent.cli("queue", "purge", "--all", input="n\n", fails=True)
    assert agent.cli("queue", "purge", "--all", "--yes").stdout == "Removed 1 call.\n"
    assert "no call has the id" in agent.cli("queue", "show", second, fails=True).stderr


def test_only_the_token_opens_the_queue(tmp_path, serve):
    agent = serve(write_function(tmp_path / "f"))
    for method, path in [("GET", "queue"), ("GET", "queue/calls"), ("DELETE", "queue/calls")]:
        assert agent.http.request(method, f"/v2/{path}").status_code == 401


def test_deleting_a_function_keeps_its_calls_and_says_how_many(tmp_path, serve, gate):
    agent = serve()
    folder = write_function(tmp_path / "f", max_replicas=1, annotations=slimfaas(NumberParallelRequest=2))
    agent.cli("deploy", folder)
    held = agent.hold("f", gate)
    calls = [agent.enqueue("f?act=echo", content=str(number)) for number in range(4)]
    deletion = agent.cli("delete", "f")
    assert "Kept 4 unfinished calls" in deletion.stdout
    gate.touch()
    held.result()
    assert {agent.wait_for_call(call, "dead")["problem"] for call in calls} == {"the function was deleted"}
    assert "is gone" in agent.cli("queue", "retry", "-f", "f", fails=True).stderr

    agent.cli("deploy", folder)
    agent.cli("queue", "retry", "-f", "f")
    assert [agent.result("f", call).text for call in calls] == ["0", "1", "2", "3"]


def test_a_dead_letter_is_named_in_the_log(tmp_path, serve):
    agent = serve(write_function(tmp_path / "f"))
    agent.wait_for_line(agent.enqueue("f?act=announce&status=400"), "is a dead letter")
