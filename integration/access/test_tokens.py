"""Tokens that can do less than everything."""

import json
import re
import sys

import pytest

from integration.harness import (
    WEB_SERVER,
    Agent,
    RawConnection,
    bearer,
    slimfaas,
    unique,
    wait_until,
    worker,
    write_function,
)
from integration.harness.workers import bridge, wait_until_bridged

PRIVATE = slimfaas(DefaultVisibility="Private")


@pytest.fixture(scope="module")
def agent(tmp_path_factory):
    folder, trigger = tmp_path_factory.mktemp("functions"), {"name": "vault", "source": "/vault"}
    subscribed = slimfaas(SubscribeEvents="payroll", PathsStartWithVisibility="Private:/admin")
    write_function(folder / "vault", annotations=PRIVATE | subscribed, triggers=[trigger])
    write_function(folder / "open", config={"PASSWORD": "swordfish"})
    write_function(folder / "web", WEB_SERVER, protocol="http", command=[sys.executable, "func.py"])
    write_function(folder / "shop" / "till", annotations=PRIVATE)
    (folder / "shop" / "app.yaml").write_text("name: shop\nconfig: {KEY: swordfish}")
    with Agent(folder, workers=True) as agent:
        yield agent


def holding(agent, *scopes):
    return bearer(agent.make_token(unique("t"), *scopes))


def status(agent, request, headers):
    method, path = request.split()
    return agent.http.request(method, path, headers=headers).status_code


def test_from_creation_to_revocation(serve, tmp_path):
    first = serve(write_function(tmp_path / "f", annotations=PRIVATE), data_dir=tmp_path / "data")
    printed = first.cli("token", "create", "acme", "--scope", "call:f", "read", "--expires", "30d").stdout
    [token] = printed.splitlines()
    assert first.cli("invoke", "f", "--token", token).stdout.count('"caller": "acme"') == 1
    first.process.kill()
    first.wait_for_exit()
    stored = b"".join(path.read_bytes() for path in first.data_dir.iterdir() if path.is_file())
    assert token.encode() not in stored + first.output.encode()

    agent = serve(tmp_path / "f", data_dir=tmp_path / "data")
    [listed] = json.loads(agent.cli("token", "list", "--json").stdout)
    assert (listed["name"], listed["scopes"], listed["expired"]) == ("acme", ["call:f", "read"], False)
    assert re.search(r"acme +call:f read +\S+Z +\S+Z", agent.cli("token", "list").stdout)
    assert agent.call("f", headers=bearer(token)).status_code == 200
    agent.cli("token", "revoke", "acme")
    assert [status(agent, each, bearer(token)) for each in ("GET /function/f", "GET /v2/apps")] == [404, 401]


@pytest.mark.parametrize(
    ("arguments", "named"),
    [
        (["create", "x", "--scope", "raed"], "Did you mean 'read'"),
        (["create", "x", "--scope", "call:*"], "call:*.APP"),
        (["create", "x", "--scope", "call:a,call:b"], "only one thing"),
        (["create", "x", "--scope", "any worker"], "not a scope"),
        (["create", "x", "--scope", "read", "--expires", "30"], "30d"),
        (["create", "x"], "--scope"),
        (["create", "a\nb", "--scope", "read"], "cannot name a token"),
        (["create", "main", "--scope", "read"], "already"),
        (["revoke", "nobody"], "no token is named"),
        (["revoke", "main"], "the file `token`"),
    ],
)
def test_a_mistake_is_named(agent, arguments, named):
    assert named in agent.cli("token", *arguments, fails=True).stderr


def test_call_opens_that_function_on_every_route_and_nothing_else(agent):
    own, other = holding(agent, "call:vault"), holding(agent, "call:*.shop", "event:news", "worker:vault")
    call_id = agent.enqueue("vault", headers=own)
    for request in (
        "POST /function/vault/admin",
        "POST /t/default/vault",
        f"POST {agent.invoke_path('vault')}",
        "POST /async-function/vault",
        f"GET /async-function-status/vault/{call_id}",
        "POST /wake-function/vault",
        "GET /status-function/vault",
    ):
        assert (status(agent, request, own) < 300, status(agent, request, other)) == (True, 404), request
    assert [status(agent, "POST /function/till", each) for each in (own, other)] == [404, 200]
    assert status(agent, "POST /publish-event/payroll", own) == 404
    for request in "GET /v2/functions", "GET /status-functions-stream", "POST /dashboard/api/summary":
        assert status(agent, request, own) == 403


def test_a_plain_name_does_not_follow_that_name_to_another_app(serve, tmp_path):
    agent = serve()
    for app in "first", "second":
        agent.cli("deploy", write_function(tmp_path / "f", annotations=PRIVATE), "--app", app)
    token = holding(agent, "call:f")
    assert [agent.call(name, headers=token).status_code for name in ("f.first", "f.second")] == [200, 404]
    agent.cli("delete", "f.first")
    assert agent.call("f", headers=token).status_code == 404
    assert "will open later.default" in agent.cli("token", "create", "x", "--scope", "call:later").stderr


def test_event_publishes_that_event_and_opens_no_private_path(agent):
    token = holding(agent, "event:payroll")
    requests = "POST /publish-event/payroll", "POST /publish-event/payroll/admin", "POST /function/vault"
    assert [status(agent, each, token) for each in requests] == [204, 404, 404]


def test_read_sees_no_secret_and_changes_nothing(agent):
    token, secret = holding(agent, "read"), "swordfish"
    call_id = agent.enqueue(
        f"open?act=reply&{secret}", json={"body": secret, "status": 400}, headers={"K": secret}
    )
    assert secret in json.dumps(agent.wait_for_call(call_id, "dead"))
    function = agent.api("GET", "functions/open")
    ids = {
        "apps": agent.api("GET", "apps?name=shop")["items"][0]["id"],
        "fns": function["id"],
        "queue": call_id,
    }
    app_id = agent.api("GET", f"fns/{function['id']}")["app_id"]

    opened = set()
    for path, methods in agent.api("GET", "openapi.json")["paths"].items():
        filled = path.replace("{id}", ids.get(path.split("/")[2], "x")).replace("{name}", "open")
        for method in methods:
            response = agent.http.request(method, filled, params={"app_id": app_id}, headers=token)
            assert secret not in response.text, path
            if response.status_code != 403:
                opened.add(f"{method} {path}")
    assert {each for each in opened if not each.startswith("get ")} == {"post /v2/dashboard/links"}
    assert opened.isdisjoint({"get /v2/tokens", "get /v2/backup"})
    assert opened >= {"get /v2/logs", "get /v2/queue/calls/{id}", "get /v2/fns/{id}"}
    assert agent.http.get("/v2/functions/open", headers=token).json()["config"] == {"PASSWORD": "(hidden)"}
    for request, wanted in [
        ("GET /metrics", 200),
        ("GET /status-function/vault", 200),
        ("POST /wake-function/vault", 404),
        ("POST /function/vault", 404),
    ]:
        assert status(agent, request, token | {"Host": "example.com"}) == wanted, request


def test_read_gets_no_id_that_would_fetch_a_result_or_end_a_try(agent):
    token = holding(agent, "read")
    call_id = agent.enqueue("open?act=reply", json={"body": "", "status": 400})
    agent.wait_for_call(call_id, "dead")
    short = call_id[:23]
    agent.wait_for_line(call_id)
    link = agent.http.post("/v2/dashboard/links", headers=token).json()["url"]
    key = bearer(agent.http.post("/dashboard/api/sign-in", content=link.partition("=")[2]).json()["key"])
    paths = "queue/calls", f"queue/calls/{short}", f"logs?call_id={short}"
    seen = [agent.http.get(f"/v2/{path}", headers=token).text for path in paths]
    seen.append(agent.http.post("/dashboard/api/calls", json={}, headers=key).text)
    with agent.http.stream("GET", "/status-functions-stream", headers=token) as stream:
        seen.append(next(line for line in stream.iter_lines() if line.startswith("data:")))
    assert [(short in text, call_id in text) for text in seen] == [(True, False)] * 5
    assert agent.http.get(f"/async-function-result/open/{short}").status_code == 404


def test_a_dashboard_key_has_its_tokens_rights_and_ends_with_it(agent):
    link = agent.cli("dashboard", "--token", agent.make_token("viewer", "read")).stdout.strip()
    key = bearer(agent.http.post("/dashboard/api/sign-in", content=link.partition("=")[2]).json()["key"])

    def ask(path):
        return agent.http.post(f"/dashboard/api/{path}", json={"function": "open"}, headers=key).status_code

    assert {ask(path) for path in ("summary", "functions", "function", "plots", "calls")} == {200}
    assert {ask(path) for path in ("call", "wake", "queue/retry")} == {403}
    agent.api("DELETE", "tokens/viewer")
    assert ask("summary") == 401


@pytest.mark.parametrize("path", ["/v2/logs?follow=true", "/status-functions-stream"])
def test_a_stream_ends_with_its_token(agent, path):
    token = agent.make_token(name := unique("t"), "read")
    with RawConnection(agent.port) as connection:
        connection.send(f"GET {path} HTTP/1.1", "Host: x", f"Authorization: Bearer {token}")
        assert connection.read_head().status == 200
        agent.api("DELETE", f"tokens/{name}")
        connection.read_until_closed()


def test_a_token_expires(agent):
    token = bearer(agent.make_token("brief", "admin", expires_in=0.2))
    wait_until(lambda: status(agent, "GET /v2/apps", token) == 401, "the token to expire")
    assert status(agent, "GET /function/vault", token) == 404
    assert [each["expired"] for each in agent.api("GET", "tokens")["items"] if each["name"] == "brief"] == [
        True
    ]


def test_another_admin_token_can_take_over(agent):
    old = agent.make_token("old", "admin")
    new = agent.cli("token", "create", "new", "--scope", "admin", "--token", old).stdout.strip()
    agent.cli("token", "revoke", "old", "--token", new)
    assert [agent.call("vault", headers=bearer(each)).status_code for each in (old, new)] == [404, 200]


def test_no_auth_makes_no_token_and_no_backup(serve):
    agent = serve("--no-auth")
    assert [status(agent, each, {}) for each in ("GET /v2/apps", "POST /v2/tokens", "GET /v2/backup")] == [
        200,
        401,
        401,
    ]


def test_each_kind_of_replica_learns_the_tokens_name_and_never_the_token(agent, run, tmp_path):
    run(worker(agent.ws_url, "plain-worker"))
    run(bridge(agent.ws_url, write_function(tmp_path / "bridged")))
    for name in "plain-worker", "bridged":
        wait_until_bridged(agent, name)
    token, forged = (
        agent.make_token("acme", "call:vault"),
        {"Fn-Slim-Caller": "forged", "Fn_Slim_Caller": "forged"},
    )
    for name in "open", "web", "plain-worker", "bridged":
        named, anonymous = (agent.call(name, headers=forged | each).text for each in (bearer(token), {}))
        assert ('"acme"' in named, "acme" in anonymous) == (True, False), name
        assert not re.search("forged|slimfn-token", named + anonymous), name
    assert agent.result("open", agent.enqueue("open", headers=bearer(token))).json()["caller"] == "acme"
    assert agent.call("open", headers=agent.signed_in).json()["caller"] == "main"

    agent.api("DELETE", "tokens/acme")
    for value in f"Bearer {token}", f"bearer\t{agent.token}", f"Bearer own, Bearer {agent.token}":
        assert "authorization" not in agent.call("open", headers={"Authorization": value}).json()["headers"]


@pytest.mark.parametrize("client", ["ours", "official"])
def test_a_scoped_worker_has_its_name_and_its_events_until_it_is_revoked(agent, run, client):
    name, other = unique("w"), unique("w")
    url = f"{agent.ws_url}?token={agent.make_token(name, f'worker:{name}', 'event:news')}"
    run(worker(url, other, client))
    agent.wait_for_line(f"may not register '{other}'")

    events = {"subscribe_events": ["payroll", "news"]}
    scoped = run(worker(url, name, client, **events))
    shared_token = (agent.data_dir / "worker-token").read_text().strip()
    shared = run(worker(f"{agent.ws_url}?token={shared_token}", unique("w"), client, **events))
    shared.wait_for_line("egistered")
    wait_until_bridged(agent, name)
    for event in "payroll", "news":
        assert agent.http.post(f"/publish-event/{event}", headers=agent.signed_in).status_code == 204
    for program in scoped, shared:
        program.wait_for_line("event news")
    assert (len(scoped.lines("event payroll")), len(shared.lines("event payroll"))) == (0, 1)
    assert agent.lines(name, "will not hear ['payroll']")

    agent.api("DELETE", f"tokens/{name}")
    agent.wait_for_line(name, "left: its token has been revoked")
    assert agent.call(name).status_code == 404


def test_a_scoped_worker_cannot_wake_a_private_function_by_depending_on_it(agent, run):
    name = unique("w")
    run(
        worker(
            f"{agent.ws_url}?token={agent.make_token(name, f'worker:{name}')}",
            name,
            depends_on=["vault", "open"],
        )
    )
    agent.wait_for_line(name, "will not wake ['vault']")


def test_the_worker_token_opens_nothing_else(agent):
    token = bearer((agent.data_dir / "worker-token").read_text().strip())
    requests = "GET /v2/apps", "POST /function/vault", "POST /publish-event/payroll"
    assert [status(agent, each, token) for each in requests] == [401, 404, 404]
