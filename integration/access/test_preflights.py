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


@pytest.fixture(scope="module")
def functions(tmp_path_factory):
    folder = tmp_path_factory.mktemp("functions")
    write_function(folder / "own", ANSWERING, triggers=[{"name": "own", "source": "/own"}])
    write_function(folder / "hidden", ANSWERING, annotations=slimfaas(DefaultVisibility="Private"))
    write_function(folder / "job", annotations=slimfaas(SubscribeEvents="news"))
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


@pytest.mark.parametrize("path", ["/function/own", "/t/default/own", "/function/hidden", "/function/job"])
def test_a_named_site_may_send_cookies_and_no_handler_runs_for_the_question(agent, path):
    response = preflight(agent, path)
    assert (response.status_code, response.headers["Vary"], response.headers.get("Fn-Call-Id")) == (
        204,
        "Origin",
        None,
    )
    assert allowed(response) == {"origin": SHOP, "credentials": "true", "methods": "POST", "headers": "x-a"}


def test_only_the_function_lets_a_page_read_an_answer_to_cookies(agent):
    own, other = (allowed(agent.call(name, headers={"Origin": SHOP})) for name in ("own", "job"))
    assert (own["credentials"], other) == ("true", {"origin": SHOP})


def test_a_site_that_only_matches_the_wildcard_may_send_no_cookies(serve, functions):
    assert "credentials" not in allowed(preflight(serve(functions, "--cors-origin", "*"), "/function/own"))
