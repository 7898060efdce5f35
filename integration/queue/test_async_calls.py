"""/async-function and its companions, as a caller sees them."""

import hashlib
import json
import uuid

import pytest

from integration.harness import WEB_SERVER, Agent, RawConnection, slimfaas, wait_until, write_function

QUICK_RETRIES = slimfaas(Configuration={"DefaultAsync": {"TimeoutRetries": [0.01, 0.01]}})


@pytest.fixture(scope="module")
def agent(tmp_path_factory, runtime):
    folder = tmp_path_factory.mktemp("functions")
    write_function(folder / "f", annotations=QUICK_RETRIES)
    write_function(folder / "other")
    with Agent(folder, *runtime, "--max-result", "100000") as agent:
        yield agent


def test_one_call_wakes_a_function_and_leaves_a_result(agent):
    assert agent.replicas("other") == 0
    accepted = agent.http.post("/async-function/other?act=echo", content=bytes(range(256)))
    call_id = accepted.headers["SlimFaas-Element-Id"]
    assert (accepted.status_code, str(uuid.UUID(call_id))) == (202, call_id)
    assert agent.result("other", call_id).content == bytes(range(256))
    status = agent.http.get(accepted.headers["Location"]).json()
    assert (status["state"], [each["status"] for each in status["tries"]]) == ("succeeded", [200])


@pytest.mark.parametrize(
    ("target", "path", "query"),
    [
        ("f/a/b?x=1", "/a/b", "x=1"),
        ("f", "/", ""),
        ("f/", "/", ""),
        ("f/a%2Fb/?a=1&a=+&d", "/a%2Fb/", "a=1&a=+&d"),
    ],
)
def test_the_path_and_query_arrive_as_sent(agent, target, path, query):
    seen = agent.result("f", agent.enqueue(target)).json()
    assert (seen["path"], seen["query_string"]) == (path, query)


@pytest.mark.parametrize("method", ["GET", "PUT", "DELETE"])
def test_the_callers_headers_arrive_with_the_try_headers_and_without_our_token(agent, method):
    forged = [("SlimFaas-Try-Number", "9"), ("SlimFaas-Element-Id", "x"), ("Fn-Slim-Event", "x")]
    headers = [("Foo", "2"), ("Foo", "3"), *forged, *agent.signed_in.items()]
    call_id = agent.enqueue("f", method, headers=headers, content="body")
    seen = agent.result("f", call_id).json()
    assert (seen["method"], seen["body"], seen["call_id"], seen["event"]) == (method, "body", call_id, None)
    assert seen["try"] == [1, False]
    assert seen["headers"]["foo"] == ["2", "3"]
    assert seen["headers"]["slimfaas-element-id"] == [call_id]
    assert seen["headers"]["slimfaas-try-number"] == ["1"]
    assert seen["headers"]["slimfaas-last-try"] == ["false"]
    assert agent.token not in json.dumps(seen)


def test_a_web_server_gets_the_same(tmp_path, serve):
    agent = serve(write_function(tmp_path / "web", WEB_SERVER, protocol="http", annotations=QUICK_RETRIES))
    call = agent.wait_for_call(agent.enqueue("web/a?status=503", content="body"), "dead")
    seen = json.loads(call["result"])
    headers = {name.lower(): value for name, value in seen["headers"]}
    assert (seen["target"], seen["body"]) == ("/a?status=503", "body")
    assert (headers["slimfaas-try-number"], headers["slimfaas-last-try"]) == ("3", "true")


def test_a_crash_is_retried_and_ends_as_a_dead_letter_that_names_it(agent):
    call_id = agent.enqueue("f?act=crash")
    call = agent.wait_for_call(call_id, "dead")
    assert [each["status"] for each in call["tries"]] == [502] * 3
    result = agent.http.get(f"/async-function-result/f/{call_id}")
    assert (result.status_code, result.json()["message"]) == (502, call["problem"])
    assert "code 7" in call["problem"]


def test_a_function_that_defers_and_reports_errors_runs_three_times(agent):
    call_id = agent.enqueue("f?act=announce&status=202")
    for _ in range(3):
        agent.wait_for_call(call_id, "deferred")
        assert agent.http.get(f"/async-function-result/f/{call_id}").status_code == 202
        assert agent.http.post(f"/async-function-callback/f/{call_id}/error").status_code == 200
    agent.wait_for_call(call_id, "dead")
    wait_until(lambda: len(agent.lines(call_id, "got None")) == 3, "the three runs' output")


def test_a_result_cannot_run_scripts_as_the_agents_own_page(agent):
    call_id = agent.enqueue("f?act=announce&status=202")
    agent.wait_for_call(call_id, "deferred")
    page = {"content": "<script></script>", "headers": {"Content-Type": "text/html"}}
    agent.http.post(f"/async-function-callback/f/{call_id}/success", **page)
    result = agent.result("f", call_id)
    assert (result.text, result.headers.get("Content-Security-Policy")) == (page["content"], "sandbox")


def test_an_id_counts_only_with_its_own_function(agent):
    call_id = agent.enqueue("f?act=announce&status=202")
    agent.wait_for_call(call_id, "deferred")
    assert agent.http.get(f"/async-function-status/other/{call_id}").status_code == 404
    assert agent.http.post(f"/async-function-callback/other/{call_id}/success").status_code == 200
    assert agent.http.post(f"/async-function-callback/nothing/{call_id}/success").status_code == 404
    agent.wait_for_call(call_id, "deferred")
    agent.http.post(f"/async-function-callback/f/{call_id}/SUCCESS", json={"total": 3})
    assert agent.result("f", call_id).json() == {"total": 3}


def test_a_detached_invocation_goes_through_the_queue(agent):
    headers = {"Fn-Invoke-Type": "detached"}
    accepted = agent.http.post(agent.invoke_path("f"), headers=headers, content="payload")
    assert accepted.status_code == 202
    assert agent.result("f", accepted.headers["Fn-Call-Id"]).json()["body"] == "payload"


def test_an_idempotency_key_makes_a_repeat_harmless(agent):
    def send(body, key="order 17"):
        return agent.http.post("/async-function/f", headers={"Idempotency-Key": key}, content=body)

    first, again = send("a"), send("a")
    assert first.headers["SlimFaas-Element-Id"] == again.headers["SlimFaas-Element-Id"]
    assert (first.headers.get("Idempotent-Replayed"), again.headers["Idempotent-Replayed"]) == (None, "true")
    assert (send("b").status_code, send("a", "k" * 256).status_code) == (422, 400)


def test_a_result_over_the_limit_is_not_kept_but_its_call_succeeds(agent):
    result = agent.result("f", agent.enqueue("f?act=echo", content=bytes(100_001)))
    assert (result.status_code, "--max-result" in result.json()["message"]) == (410, True)


def test_an_upload_that_breaks_off_is_not_queued(agent):
    with RawConnection(agent.port) as connection:
        connection.send("POST /async-function/f/cut HTTP/1.1", "Host: x", "Content-Length: 9", body=b"half")
    agent.result("f", agent.enqueue("f"))
    assert "/cut" not in str(agent.api("GET", "queue/calls?state=succeeded"))


def test_a_large_body_is_never_held_in_memory(tmp_path, serve):
    agent = serve(write_function(tmp_path / "f"))
    agent.result("f", agent.enqueue("f"))
    before, piece = agent.peak_memory, bytes(range(256)) * 4096
    call_id = agent.enqueue("f?act=digest", content=(piece for _ in range(128)))
    assert agent.result("f", call_id).text == hashlib.sha256(piece * 128).hexdigest()
    assert agent.peak_memory - before < 32


def test_a_cron_trigger_queues_a_call_for_each_occurrence(tmp_path, serve):
    code = (
        "import fdk\n\n@fdk.function\ndef f(request):\n    print('due', int(request.occurrence.timestamp()))"
    )
    trigger = {"name": "tick", "type": "cron", "schedule": "* * * * * *", "timezone": "Asia/Kathmandu"}
    agent = serve(write_function(tmp_path / "f", code, triggers=[trigger], max_replicas=1))
    wait_until(lambda: len(agent.lines("due ")) >= 3, "three occurrences")
    first, *rest = [int(line.split()[-1]) for line in agent.lines("due ")[:3]]
    assert rest == [first + 1, first + 2]
