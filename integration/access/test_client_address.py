"""Fn-Slim-Client: the caller's address, on every route and at every kind of replica."""

import pytest

from integration.harness import WEB_SERVER, Agent, slimfaas, worker, write_function
from integration.harness.workers import bridge, wait_until_bridged

FORGED = {"Fn-Slim-Client": "198.51.100.1", "Fn_Slim_Client": "198.51.100.1"}
PROXIED = {"X-Forwarded-For": "198.51.100.1, 192.0.2.7", **FORGED}
TRUSTING = ("--trusted-proxy", "127.0.0.1")

PRINTING = """
import os
from http.server import BaseHTTPRequestHandler, HTTPServer

class Handler(BaseHTTPRequestHandler):
    def do_POST(self):
        print(self.path, "came from", self.headers.get_all("Fn-Slim-Client"))
        self.send_response(204)
        self.end_headers()

HTTPServer((os.environ["HOST"], int(os.environ["PORT"])), Handler).serve_forever()
"""


def write_web(folder):
    return write_function(
        folder / "web", WEB_SERVER, protocol="http", triggers=[{"name": "a", "source": "/a"}]
    )


def claimed(response):
    headers = response.json()["headers"]
    return [value for name, value in headers if name.lower().replace("_", "-") == "fn-slim-client"]


@pytest.fixture(scope="module")
def agent(tmp_path_factory):
    folder = tmp_path_factory.mktemp("functions")
    write_web(folder)
    write_function(
        folder / "listener", PRINTING, protocol="http", annotations=slimfaas(SubscribeEvents="news")
    )
    with Agent(folder, *TRUSTING, workers=True) as agent:
        yield agent


def test_with_no_trusted_proxy_it_is_the_peers(serve, tmp_path):
    assert claimed(serve(write_web(tmp_path)).call("web", headers=PROXIED)) == ["127.0.0.1"]


def test_sync_and_queued_calls_have_what_the_trusted_proxy_saw(agent):
    for path in "/function/web", "/t/default/a", agent.invoke_path("web"):
        assert claimed(agent.http.post(path, headers=PROXIED)) == ["192.0.2.7"]
    assert claimed(agent.result("web", agent.enqueue("web", headers=PROXIED))) == ["192.0.2.7"]


def test_an_event_has_its_publishers_whether_it_is_queued_or_not(agent):
    for path in "/asleep", "/awake":
        assert agent.http.post(f"/publish-event/news{path}", headers=PROXIED).status_code == 204
        assert agent.wait_for_line(path, "came from").endswith("['192.0.2.7']")


@pytest.mark.parametrize(("client", "expected"), [("ours", ["192.0.2.7"]), ("official", None)])
def test_only_our_own_workers_are_told(agent, run, client, expected):
    run(worker(f"{agent.ws_url}?token={agent.token}", client, client))
    wait_until_bridged(agent, client)
    assert agent.call(client, headers=PROXIED).json()["headers"].get("Fn-Slim-Client") == expected


def test_it_crosses_the_bridge(agent, run, tmp_path):
    run(
        bridge(
            f"{agent.ws_url}?token={agent.token}",
            write_function(tmp_path / "far", WEB_SERVER, protocol="http"),
        )
    )
    wait_until_bridged(agent, "far")
    assert claimed(agent.call("far", headers=PROXIED)) == ["192.0.2.7"]
