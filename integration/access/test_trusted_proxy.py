"""An agent behind a proxy on its own machine. The tests send what such a proxy would."""

import pytest

from integration.harness import Agent, run_slimfn, slimfaas, write_function

FORWARDED = {"X-Forwarded-For": "192.0.2.7", "X-Forwarded-Proto": "https", "X-Forwarded-Host": "fn.test"}


@pytest.fixture(scope="module")
def functions(tmp_path_factory):
    folder = tmp_path_factory.mktemp("functions")
    write_function(folder / "f")
    write_function(folder / "hidden", annotations=slimfaas(DefaultVisibility="Private"))
    return folder


@pytest.fixture(scope="module")
def trusting(functions):
    with Agent(
        functions, "--no-auth", workers=True, env={"SLIMFN_TRUSTED_PROXY": "::1, 127.0.0.0/8"}
    ) as agent:
        yield agent


@pytest.fixture(scope="module")
def wary(functions):
    with Agent(functions, "--no-auth", workers=True) as agent:
        yield agent


def local_statuses(agent, headers):
    """Of the routes that are open to this machine. /ws answers 400 once it has admitted a plain request."""
    urls = [f"{agent.url}{path}" for path in ("/v2/apps", "/metrics", "/debug/store")]
    urls.append(agent.ws_url.replace("ws", "http", 1))
    return [agent.http.get(url, headers=headers).status_code for url in urls]


def test_handlers_and_the_api_see_the_outer_url(trusting):
    seen = trusting.call("f/a?b=c", headers=FORWARDED).json()
    assert seen["url"] == "https://fn.test/function/f/a?b=c"
    assert (seen["headers"]["host"], seen["headers"]["x-forwarded-for"]) == (["fn.test"], ["192.0.2.7"])
    described = trusting.http.get("/v2/functions/f", headers=FORWARDED | trusting.signed_in)
    assert described.json()["url"] == "https://fn.test/function/f"


def test_by_default_nobody_is_believed(wary):
    assert wary.call("f", headers=FORWARDED).json()["url"] == f"{wary.url}/function/f"


def test_a_proxy_opens_nothing_that_is_private(trusting):
    headers = {"X-Forwarded-For": "127.0.0.1", "X-Forwarded-Host": "localhost"}
    assert trusting.call("hidden", headers=headers).status_code == 404


@pytest.mark.parametrize("headers", [{}, {"X-Forwarded-For": "127.0.0.1", "X-Forwarded-Host": "localhost"}])
def test_nothing_from_a_trusted_proxys_address_is_local(trusting, headers):
    assert local_statuses(trusting, headers) == [401] * 4
    assert local_statuses(trusting, headers | trusting.signed_in) == [200, 200, 200, 400]


@pytest.mark.parametrize("sign", ["X-Forwarded-For", "X-Forwarded-Proto", "Forwarded", "X-Real-IP", "Via"])
def test_a_proxy_that_nobody_named_is_not_local_either(wary, sign):
    assert local_statuses(wary, {}) == [200, 200, 200, 400]
    assert local_statuses(wary, {sign: "127.0.0.1"}) == [401] * 4


def test_a_name_is_not_a_network():
    result = run_slimfn("serve", "--trusted-proxy", "nginx")
    assert result.returncode == 2
    assert "as in 10.0.0.0/8" in result.stderr
