"""What feeds the dashboard, and who may use it, with no browser."""

import pytest

from integration.harness import Agent, slimfaas, write_function

BROWSER = {"Accept": "text/html,*/*;q=0.8"}


@pytest.fixture(scope="module")
def functions(tmp_path_factory):
    folder = tmp_path_factory.mktemp("functions")
    write_function(folder / "probe", config={"PASSWORD": "swordfish"})
    write_function(folder / "hidden", annotations=slimfaas(DefaultVisibility="Private"))
    return folder


@pytest.fixture(scope="module")
def agent(functions):
    with Agent(functions, "--cors-origin", "*") as agent:
        yield agent


@pytest.fixture(scope="module")
def key(agent):
    code = agent.dashboard_link().partition("=")[2]
    return bearer(agent.http.post("/dashboard/api/sign-in", content=code).json()["key"])


def bearer(secret):
    return {"Authorization": f"Bearer {secret}"}


def ask(agent, key, path, **question):
    return agent.http.post(f"/dashboard/api/{path}", json=question, headers=key)


def key_in(page):
    return page.text.partition('name="open-key" content="')[2].partition('"')[0]


def test_only_browsers_get_the_page_and_no_other_site_may_read_it(agent):
    foreign = {"Origin": "https://elsewhere.example"}
    assert agent.http.get("/").json()["hello"] == "world!"
    page = agent.http.get("/", headers=BROWSER | foreign)
    assert (page.headers["Content-Type"], key_in(page)) == ("text/html; charset=utf-8", "")
    assert "Access-Control-Allow-Origin" not in page.headers


def test_static_files_are_revalidated_and_nothing_else_is_served(agent):
    tag = agent.http.get("/dashboard/static/main.js").headers["ETag"]
    assert agent.http.get("/dashboard/static/main.js", headers={"If-None-Match": tag}).status_code == 304
    assert "MIT" in agent.http.get("/dashboard/static/vendor/uPlot.LICENSE.txt").text
    for path in ("index.html", "%2e%2e/page.py", "vendor", ""):
        assert agent.http.get(f"/dashboard/static/{path}").status_code == 404


def test_a_key_opens_the_dashboard_and_nothing_else(agent, key):
    shown = ask(agent, key, "function", function="probe")
    assert shown.json()["name"] == "probe"
    assert "swordfish" not in shown.text
    for path in ("/v2/functions", "/status-functions-stream"):
        assert agent.http.get(path, headers=key).status_code == 401
    assert agent.http.post("/v2/dashboard/links", headers=key).status_code == 401
    assert agent.http.delete("/dashboard/api/queue/calls", headers=key).status_code == 405
    code = agent.dashboard_link().partition("=")[2]
    for other in ({}, bearer(code), bearer((agent.data_dir / "worker-token").read_text().strip())):
        assert ask(agent, other, "summary").status_code == 401


def test_no_auth_gives_no_key_to_other_sites_and_opens_nothing_private(serve, functions):
    agent = serve(functions, "--no-auth")
    for foreign in ({"Host": "elsewhere.example"}, {"Origin": "null"}):
        assert key_in(agent.http.get("/", headers=BROWSER | foreign)) == ""
    assert ask(agent, {}, "summary").status_code == 401
    key = bearer(key_in(agent.http.get("/", headers=BROWSER)))
    assert ask(agent, key, "call", function="probe").json()["status"] == 200
    assert ask(agent, key, "call", function="hidden").status_code == 403
    assert ask(agent, key, "wake", function="hidden").status_code == 403
    assert agent.http.post("/v2/dashboard/links").json() == {"url": f"{agent.url}/"}


@pytest.mark.parametrize(
    "fields", [{"method": "GET /"}, {"headers": "no colon"}, {"headers": "A b: c"}, {"headers": "A: b\rC: d"}]
)
def test_a_malformed_call_is_refused(agent, key, fields):
    assert ask(agent, key, "call", function="probe", **fields).status_code == 400


def test_a_large_response_is_cut(agent, key):
    outcome = ask(agent, key, "call", function="probe", target="?act=echo", body="x" * 2_000_000).json()
    assert (outcome["status"], outcome["cut"], len(outcome["body"])) == (200, True, 64 * 1024)


def test_a_failure_outlasts_later_calls_and_no_query_is_kept(agent, key):
    failed = agent.call("probe/first?act=fail&password=swordfish").headers["Fn-Call-Id"]
    for _ in range(25):
        agent.call("probe")
    assert [call["status"] for call in ask(agent, key, "calls", function="probe").json()] == [200] * 20
    response = ask(agent, key, "calls", function="probe", failed=True)
    assert [(call["id"], call["path"], call["status"]) for call in response.json()] == [
        (failed, "/first", 502)
    ]
    assert "swordfish" not in response.text
    plots = ask(agent, key, "plots", function="probe").json()
    assert sum(plots["errors"]) == 1
    assert sum(plots["calls"]) >= 26


def test_a_burst_can_be_seen_by_a_viewer_who_comes_later(serve, functions, gate):
    agent = serve(functions)
    calls = [agent.enqueue(f"probe?act=hold&until={gate}") for _ in range(3)]
    agent.call("hidden", headers=agent.signed_in)
    gate.touch()
    for call_id in calls:
        agent.wait_for_call(call_id)
    assert 3 in ask(agent, agent.signed_in, "plots", function="probe").json()["queued"]
