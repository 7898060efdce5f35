"""`rate_limit`, from outside."""

from integration.harness import bearer, slimfaas, write_function


def limited(folder, rate, **func_yaml):
    keys = {"annotations": slimfaas(SubscribeEvents="news"), "triggers": [{"name": "f", "source": "/f"}]}
    return write_function(folder / "f", rate_limit=rate, **keys | func_yaml)


def test_all_routes_share_the_allowance_and_a_refusal_queues_nothing(serve, tmp_path):
    agent = serve(limited(tmp_path, "5/h"))
    paths = "/function/f", "/t/default/f", agent.invoke_path("f"), "/publish-event/news", "/async-function/f"
    assert [agent.http.post(path).status_code for path in paths] == [200, 200, 200, 204, 202]
    for path in paths:
        refusal = agent.http.post(path, headers={"X-Forwarded-For": "192.0.2.1", **bearer("made-up")})
        assert (refusal.status_code, 600 < int(refusal.headers["Retry-After"]) <= 720) == (429, True)
        assert "rate_limit is 5/h" in refusal.json()["message"]
    assert sum(agent.api("GET", "queue")["items"][0]["calls"].values()) == 1


def test_each_token_and_each_address_has_its_own(serve, tmp_path):
    agent = serve(limited(tmp_path, "1/h"), "--trusted-proxy", "127.0.0.1")
    ada, bob = (bearer(agent.make_token(name, "call:f")) for name in ("ada", "bob"))
    here, there = ({"X-Forwarded-For": f"forged-{n}, 192.0.2.{n}"} for n in (1, 2))
    assert {agent.call("f", headers=each).status_code for each in (ada | here, bob | here, here, there)} == {
        200
    }
    assert {agent.call("f", headers=each).status_code for each in (ada | there, here, there)} == {429}


def test_a_refusal_wakes_nothing_and_tells_nothing_of_what_is_private(serve, tmp_path):
    patient = {"DefaultAsync": {"TimeoutRetries": [600]}}  # a second try would count as a call
    annotations = slimfaas(DefaultVisibility="Private", Configuration=patient)
    agent = serve(limited(tmp_path, "1/h", annotations=annotations))
    call_id = agent.enqueue("f?act=crash", headers=agent.signed_in)
    agent.wait_for_call(call_id, "retrying")
    agent.api("DELETE", f"queue/calls/{call_id}")
    calls = agent.metrics()['slimfn_call_wait_seconds_count{function="f"}']
    assert [agent.call("f", headers=each).status_code for each in (agent.signed_in, {}, {})] == [
        429,
        404,
        404,
    ]
    assert agent.metrics()['slimfn_call_wait_seconds_count{function="f"}'] == calls
