"""What a browser's preflight reaches, and what it is told."""

import pytest

from integration.harness import Agent, slimfaas, write_function

SHOP = "http://shop.test"

ANSWERING = """
import fdk

@fdk.function
def answer(request):
    headers = {
        "Access-Control-Allow-Origin": request.headers["Origin"],
        "Access-Control-Allow-Credentials": "true",
        "Access-Control-Allow-Methods": "POST, PUT",
        "Vary": "Origin",
    }
    return fdk.Response(status=int(request.query.get("status", 204)), headers=headers)
"""
STREAMING = """
import os
import fdk

@fdk.function
def stream(request):
    return iter([str(os.getpid()), " and more"])
"""


@pytest.fixture(scope="module")
def functions(tmp_path_factory):
    folder = tmp_path_factory.mktemp("functions")
    write_function(folder / "own", ANSWERING, triggers=[{"name": "own", "source": "/own"}])
    write_function(folder / "hidden", ANSWERING, annotations=slimfaas(DefaultVisibility="Private"))
    write_function(folder / "job", annotations=slimfaas(SubscribeEvents="news"))
    write_function(folder / "f")
    write_function(folder / "stream", STREAMING, max_replicas=1)
    write_function(folder / "limited", rate_limit="1/h")
    return folder


@pytest.fixture(scope="module")
def agent(functions):
    with Agent(functions, "--cors-origin", SHOP) as agent:
        yield agent
        assert not agent.lines("internal error")


def preflight(agent, path, origin=SHOP):
    asked = {"Access-Control-Request-Method": "POST", "Access-Control-Request-Headers": "x-a"}
    return agent.http.options(path, headers={"Origin": origin, **asked})


def allowed(response):
    pairs = response.headers.multi_items()
    assert len(pairs) == len(dict(pairs))
    prefix = "access-control-allow-"
    return {name.removeprefix(prefix): value for name, value in pairs if name.startswith(prefix)}


@pytest.mark.parametrize("options", [(), ("--cors-origin", SHOP)])
def test_a_preflight_queues_and_publishes_nothing(serve, functions, options):
    agent = serve(functions, *options)
    for path in "/async-function/job", "/publish-event/news":
        refusal = preflight(agent, f"{path}?act=announce", "http://other.test")
        assert (refusal.status_code, allowed(refusal)) == (403, {})
        assert "--cors-origin" in refusal.json()["message"]
        assert preflight(agent, f"{path}?act=announce").status_code == (204 if options else 403)
    agent.wait_for_call(agent.enqueue("job?act=announce", "OPTIONS", content="no preflight"))
    assert agent.wait_for_lines(1, "] got") == agent.lines("no preflight")


@pytest.mark.parametrize("path", ["/function/own", "/t/default/own"])
def test_a_function_may_allow_credentials(agent, path):
    response = preflight(agent, path)
    assert (response.status_code, response.headers["Vary"]) == (204, "Origin")
    assert allowed(response) == {
        "origin": SHOP,
        "credentials": "true",
        "methods": "POST, PUT",
        "headers": "x-a",
    }


@pytest.mark.parametrize("target", ["f", "f?act=fail", "own?status=405", "stream", "hidden", "unknown"])
def test_the_agent_answers_for_a_function_that_does_not(agent, target):
    response = preflight(agent, f"/function/{target}")
    assert (response.status_code, response.content, response.headers.get("Fn-Call-Id")) == (204, b"", None)
    assert allowed(response) == {"origin": SHOP, "methods": "POST", "headers": "x-a"}


def test_an_answer_that_is_replaced_costs_no_replica(agent):
    before = agent.call("stream").text
    assert preflight(agent, "/function/stream").status_code == 204
    assert agent.call("stream").text == before


def test_preflights_have_an_allowance_of_their_own(agent):
    assert [preflight(agent, "/function/limited").status_code for _ in range(2)] == [204, 204]
    assert preflight(agent, "/function/limited", "http://other.test").status_code == 429
    assert [agent.call("limited").status_code for _ in range(2)] == [200, 429]
