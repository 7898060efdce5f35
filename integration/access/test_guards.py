"""The places where two features meet, and one could be a way around the other's promise."""

import json
import sys

import pytest

from integration.harness import WEB_SERVER, Agent, bearer, slimfaas, unique, wait_until, write_function
from integration.harness.engine import own_engine
from integration.harness.waiting import PATIENCE

WSGI_APP = """
import json, os
from wsgiref.simple_server import make_server

def app(environ, start_response):
    start_response("200 OK", [])
    return [json.dumps({name: value for name, value in environ.items() if name.startswith("HTTP_")}).encode()]

make_server(os.environ["HOST"], int(os.environ["PORT"]), app).serve_forever()
"""
OFFICIAL_STYLE = """
import json

def handler(ctx, data):
    return json.dumps([dict(ctx.Config()), ctx.Headers()])
"""
FETCHER = """
import os, urllib.error, urllib.request
import fdk

@fdk.function
def fetch(request):
    try:
        url = request.text.replace("AGENT", os.environ["SLIMFN_URL"])
        return urllib.request.urlopen(url, timeout=float(request.query["seconds"])).status
    except urllib.error.HTTPError as error:
        return error.code
    except OSError:
        return 0
"""


@pytest.fixture(scope="module")
def agent(tmp_path_factory):
    folder = tmp_path_factory.mktemp("functions")
    write_function(folder / "probe", config={"COLOUR": "green"}, max_replicas=1)
    write_function(folder / "official", OFFICIAL_STYLE, config={"COLOUR": "green"})
    write_function(folder / "vault", annotations=slimfaas(DefaultVisibility="Private"))
    write_function(folder / "shop", annotations=slimfaas(PathsStartWithVisibility="Private:/admin"))
    write_function(folder / "wsgi", WSGI_APP, protocol="http", command=[sys.executable, "func.py"])
    with Agent(folder, "--trusted-proxy", "127.0.0.1") as agent:
        yield agent


@pytest.mark.parametrize("detached", [[], [("Fn-Invoke-Type", "detached")]], ids=["sync", "detached"])
def test_the_presence_of_a_url_header_decides_on_invoke(agent, detached):
    headers = [
        ("Fn-Intent", "httprequest"),
        *detached,
        *(("Fn-Http-Request-Url", url) for url in ("", "/admin")),
    ]
    path = agent.invoke_path("shop")
    assert agent.http.post(path, headers=headers).status_code == 404
    assert agent.http.post(path, headers=[*headers, *agent.signed_in.items()]).is_success
    assert agent.http.post(agent.invoke_path("probe"), headers=headers).is_success


@pytest.mark.parametrize(
    "header", ["Authorization", "Cookie", "X-Api-Key", "X_Remote_User", "X-Amzn-Oidc-Identity", "our token"]
)
def test_an_idempotency_key_gives_its_id_to_its_own_caller_alone(agent, header):
    def send(who, **more):
        if header == "our token":
            more |= bearer(tokens[who]) if who else {}
        elif who:
            more |= {header: f"Bearer {who}"}
        return agent.http.post(
            "/async-function/probe", content="{}", headers={"Idempotency-Key": key, **more}
        )

    key, tokens = unique("k"), {who: agent.make_token(unique(who), "read") for who in ("ada", "bob")}
    first = send("ada").headers["SlimFaas-Element-Id"]
    agent.wait_for_call(first)
    for response in send("bob"), send(None):
        assert (response.status_code, first in f"{response.headers}{response.text}") == (422, False)
    again = send("ada", **{"User-Agent": "newer", "X-Request-Id": "2"})
    assert (again.headers["SlimFaas-Element-Id"], again.headers["Idempotent-Replayed"]) == (first, "true")


def test_config_holds_nothing_that_opens_anything(agent):
    for config in agent.call("probe?act=config").json(), json.loads(agent.call("official").text)[0]:
        assert (config["COLOUR"], "slimfn-replica" in str(config)) == ("green", False)
    credential = agent.call("probe?act=environment").json()["SLIMFN_TOKEN"]
    assert agent.call("vault", headers=bearer(credential)).status_code == 200
    assert "answer" in agent.call("probe?act=ask&helper=call", json={"function": "vault"}).json()


def test_no_spelling_of_the_agents_own_headers_reaches_a_handler(agent):
    names = (
        "Fn_Call_Id",
        "Fn_Deadline",
        "Fn_Slim_Event",
        "Fn-Slim-Caller",
        "X_Forwarded_For",
        "X_Forwarded-Host",
    )
    headers = dict.fromkeys(names, "forged") | {"X-Forwarded-For": "192.0.2.1", "X_Own": "kept"}
    seen = agent.call("wsgi", headers=headers).json()
    assert (seen["HTTP_X_FORWARDED_FOR"], seen["HTTP_X_OWN"]) == ("192.0.2.1", "kept")
    queued = agent.result("wsgi", agent.enqueue("wsgi", headers=headers | {"SlimFaas_Try_Number": "forged"}))
    assert "forged" not in f"{seen}{queued.text}{agent.call('official', headers=headers).text}"


def test_a_callback_for_a_call_that_has_not_run_changes_nothing(agent, gate):
    busy = agent.hold("probe", gate)
    call_id = agent.enqueue("probe?act=echo", content="its own")
    for outcome in "success", "error":
        refusal = agent.http.post(f"/async-function-callback/probe/{call_id}/{outcome}", content="forged")
        assert refusal.status_code == 409
    gate.touch()
    assert (busy.result().status_code, agent.result("probe", call_id).text) == (200, "its own")


def test_that_holds_at_another_agent_too(serve, postgres, tmp_path, gate):
    options = (
        "--db",
        postgres.new_database(),
        "--peer-port",
        0,
        write_function(tmp_path / "f", max_replicas=1),
    )
    agents = serve(*options), serve(*options)
    gates = [agent.hold("f", gate) for agent in agents]
    waiting = agents[0].enqueue("f?act=echo", content="its own")
    assert {
        each.http.post(f"/async-function-callback/f/{waiting}/success").status_code for each in agents
    } == {409}
    gate.touch()
    assert ({each.result().status_code for each in gates}, agents[0].result("f", waiting).text) == (
        {200},
        "its own",
    )

    running = agents[0].enqueue(f"f?act=hold&until={tmp_path}/later", content="queued")
    wait_until(lambda: any(agent.lines("holding queued") for agent in agents), "the call to run")
    [other] = [agent for agent in agents if not agent.lines("holding queued")]
    other.http.post(f"/async-function-callback/f/{running}/success", content="reported")
    assert other.result("f", running).text == "reported"
    (tmp_path / "later").touch()


@pytest.fixture(params=[True, False], ids=["with a firewall", "with none"])
def beside_engine(request):
    with own_engine(firewall=request.param) as engine, engine.network():
        yield engine


def test_an_untrusted_container_reaches_the_agent_and_no_other_container(beside_engine, tmp_path):
    untrusted, web = slimfaas(DefaultTrust="Untrusted"), {"protocol": "http", "port": 8080}
    vault, lodger = unique("vault"), unique("lodger")
    write_function(tmp_path / vault, WEB_SERVER, annotations=slimfaas(DefaultVisibility="Private"), **web)
    write_function(tmp_path / lodger, WEB_SERVER, annotations=untrusted, **web)
    write_function(tmp_path / "guest", FETCHER, annotations=untrusted)
    write_function(tmp_path / "friend", FETCHER)

    def fetch(who, url, seconds=PATIENCE):
        return agent.call(who, params={"seconds": seconds}, content=url).json()

    def direct(name):
        assert agent.call(name, headers=agent.signed_in).status_code == 200
        [network] = beside_engine.containers(name)[0].attrs["NetworkSettings"]["Networks"].values()
        networks.add(network["NetworkID"])
        return f"http://{network['IPAddress']}:8080/"

    networks = set()
    with Agent(tmp_path, *beside_engine.serve_options, env=beside_engine.env) as agent:
        # A firewall drops packets in silence, so those fetches have to give up.
        assert (fetch("friend", direct(vault)), fetch("guest", direct(vault), seconds=3)) == (200, 0)
        assert fetch("guest", direct(lodger), seconds=3) == 0
        assert [fetch("guest", f"AGENT/function/{name}") for name in (vault, lodger)] == [404, 200]
    left = [each.name for each in beside_engine.client.networks.list() if each.id in networks]
    assert left == ["bridge"]
