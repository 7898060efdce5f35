"""Visibility on every route, and functions that call each other."""

import json

import httpx
import pytest

from integration.harness import Agent, RawConnection, slimfaas, wait_until, write_function
from integration.harness.waiting import PATIENCE

TRIGGER = {"name": "all", "type": "http"}
FROM_OUTSIDE = {"X-Forwarded-For": "127.0.0.1", "Authorization": "Bearer slimfn-replica-guessed"}


def write_functions(folder):
    private = slimfaas(DefaultVisibility="Private", SubscribeEvents="news")
    write_function(folder / "vault", annotations=private, triggers=[TRIGGER | {"source": "/vault"}])
    partly = slimfaas(PathsStartWithVisibility="Private:/admin", SubscribeEvents="sale")
    write_function(folder / "shop", annotations=partly, triggers=[TRIGGER | {"source": "/shop/*"}])
    write_function(folder / "stranger", annotations=slimfaas(DefaultTrust="Untrusted"))
    return folder


@pytest.fixture(scope="module")
def agent(tmp_path_factory):
    with Agent(write_functions(tmp_path_factory.mktemp("functions"))) as agent:
        yield agent


def ask(agent, who, helper, **arguments):
    return agent.call(f"{who}?act=ask&helper={helper}", json=arguments).json()


@pytest.mark.parametrize(
    ("method", "path", "status"),
    [
        ("POST", "/function/vault", 200),
        ("POST", "/function/vault.default/x", 200),
        ("POST", "/async-function/vault", 202),
        ("POST", "/t/default/vault", 200),
        ("POST", "INVOKE", 200),
        ("POST", "/publish-event/news", 204),
        ("POST", "/wake-function/vault", 204),
        ("GET", "/status-function/vault", 200),
        ("POST", "/async-function-callback/vault/some-id/success", 200),
    ],
)
def test_a_private_function_exists_only_for_the_token(agent, method, path, status):
    path = agent.invoke_path("vault") if path == "INVOKE" else path
    assert agent.http.request(method, path, headers=FROM_OUTSIDE).status_code == 404
    assert agent.http.request(method, path, headers=agent.signed_in).status_code == status


def test_it_is_not_listed_and_its_calls_are_not_shown(agent):
    assert {each["Name"] for each in agent.http.get("/status-functions").json()} == {"shop", "stranger"}
    for name, target in [("vault", "vault"), ("shop", "shop/admin")]:
        call_id = agent.enqueue(target, headers=agent.signed_in)
        agent.wait_for_call(call_id)
        for route in ("status", "result"):
            path = f"/async-function-{route}/{name}/{call_id}"
            assert agent.http.get(path).status_code == 404
            assert agent.http.get(path, headers=agent.signed_in).status_code == 200


@pytest.mark.parametrize(
    "route", ["/function/shop", "/async-function/shop", "/t/default/shop", "/publish-event/sale"]
)
def test_no_spelling_reaches_a_private_path(agent, route):
    def status(path):
        with RawConnection(agent.port) as connection:
            connection.send(f"POST {route}{path} HTTP/1.1", "Host: x", "Content-Length: 0")
            return connection.read_head().status

    assert status("/public") < 300
    for path in ("/admin", "//admin", "/x/../admin", "/%61dmin", "/ADMIN/x", "/x/%2e%2e%2Fadmin", "/./admin"):
        assert status(path) == 404, path


def test_invoke_cannot_name_a_private_path(agent):
    path = agent.invoke_path("shop")
    assert agent.http.post(path).status_code == 200
    assert agent.http.post(path, headers={"Fn-Http-Request-Url": "http://x/admin"}).status_code == 404


def test_no_auth_does_not_open_what_is_private(tmp_path, serve):
    assert serve(write_functions(tmp_path), "--no-auth").call("vault").status_code == 404


def check_calls_between_functions(agent):
    seen = ask(agent, "shop", "call", function="vault", path="/a b", json=[1])["answer"]
    assert (seen["path"], json.loads(seen["body"])) == ("/a%20b", [1])
    assert "authorization" not in seen["headers"]

    call_id = ask(agent, "shop", "enqueue", function="vault", query={"act": "announce", "status": "202"})[
        "answer"
    ]
    agent.wait_for_call(call_id, "deferred")
    assert ask(agent, "stranger", "report", call_id=call_id, function="vault") == {"failed": 404}
    ask(agent, "shop", "report", call_id=call_id, function="vault", body="done")
    assert agent.wait_for_call(call_id)["result"] == "done"

    assert ask(agent, "shop", "publish", event="news") == {"answer": True}
    assert ask(agent, "stranger", "publish", event="news") == {"answer": False}
    assert ask(agent, "stranger", "call", function="vault") == {"failed": 404}
    assert ask(agent, "stranger", "call", function="shop")["answer"]["path"] == "/"


def test_trusted_processes_reach_what_is_private(agent):
    check_calls_between_functions(agent)


def test_containers_do_too_while_the_public_port_is_on_loopback(tmp_path, serve, beside_engine):
    agent = serve(write_functions(tmp_path), *beside_engine.serve_options)
    check_calls_between_functions(agent)
    internal_url = agent.call("shop?act=environment").json()["SLIMFN_URL"]
    assert "127.0.0.1" not in internal_url
    with httpx.Client(base_url=internal_url, timeout=PATIENCE, trust_env=False) as outsider:
        assert outsider.get("/v2/apps", headers=agent.signed_in).status_code == 404
        assert outsider.post("/function/vault").status_code == 404


def test_a_trusted_container_is_known_by_its_address_too(tmp_path, serve, beside_engine):
    code = """
        import os, urllib.request, fdk

        @fdk.function
        def plain(request):
            return urllib.request.urlopen(os.environ["SLIMFN_URL"] + "/function/vault").status
    """
    write_function(tmp_path / "plain", code)
    assert serve(write_functions(tmp_path), *beside_engine.serve_options).call("plain").text == "200"


def test_a_credential_is_one_replicas_and_ends_with_it(agent):
    assert "SLIMFN_TOKEN" not in agent.call("stranger?act=environment").json()
    credential = {"Authorization": f"Bearer {agent.call('shop?act=environment').json()['SLIMFN_TOKEN']}"}
    assert agent.call("vault", headers=credential).status_code == 200
    assert agent.http.get("/v2/apps", headers=credential).status_code == 401

    def ended():
        agent.call("shop?act=crash")
        return agent.call("vault", headers=credential).status_code == 404

    wait_until(ended, "the credential to lapse")


def test_a_process_and_a_container_of_one_agent_call_each_other(tmp_path, serve, beside_engine):
    write_function(tmp_path / "inside", runtime="docker")
    write_function(tmp_path / "outside")
    agent = serve(tmp_path, "--base-image", beside_engine.base_image)
    for caller, called in ("inside", "outside"), ("outside", "inside"):
        assert ask(agent, caller, "call", function=called)["answer"]["path"] == "/"
