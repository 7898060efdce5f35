"""A dead letter's traceback is for the operator alone."""

from integration.harness import Agent, bearer, slimfaas, write_function

RAISES = """
import fdk

@fdk.function
def order(request):
    raise ValueError("order 17 is unknown" + "é" * int(request.query.get("pad", 0)))
"""
ONE_RETRY = slimfaas(Configuration={"DefaultAsync": {"TimeoutRetries": [0.01]}})


def test_it_outlasts_a_restart_and_reaches_no_caller(serve, tmp_path):
    folder = write_function(tmp_path / "f", RAISES, annotations=ONE_RETRY)
    with Agent(folder, data_dir=tmp_path / "data") as agent:
        agent.wait_for_call(call_id := agent.enqueue("f"), "dead")
    agent = serve(folder, "--debug", data_dir=tmp_path / "data")

    shown = agent.cli("queue", "show", call_id).stdout
    assert "ValueError: order 17 is unknown\n" in shown
    assert 'func.py", line 6, in order' in shown
    reader = bearer(agent.make_token("reader", "read"))
    for path in ("async-function-status/f", "async-function-result/f", "v2/queue/calls"):
        text = agent.http.get(f"/{path}/{call_id}", headers=reader).text
        assert "ValueError" in text
        assert "order 17" not in text


def test_it_is_bounded_and_counts_against_the_queues_limit(serve, tmp_path):
    agent = serve(write_function(tmp_path / "f", RAISES, annotations=ONE_RETRY), "--max-queue", 6000)
    traceback = agent.wait_for_call(agent.enqueue("f?pad=1000000"), "dead")["traceback"]
    assert 4000 < len(traceback.encode()) <= 16 * 1024
    assert all(text in traceback for text in ("in order", "order 17 is unknown", "[cut]"))
    refusal = agent.http.post("/async-function/f")
    assert refusal.status_code == 429
    assert "dead letters take" in refusal.json()["message"]
