"""Triggers, scraping, /debug and /metrics, on real replicas and with a real Prometheus."""

import json
import subprocess
import threading
from concurrent.futures import ThreadPoolExecutor
from contextlib import suppress

import httpx
import pytest

from integration.harness import (
    Agent,
    Program,
    free_port,
    require_command,
    run_slimfn,
    slimfaas,
    unique,
    wait_until,
    write_function,
)

SCRAPED = {"prometheus.io/scrape": "true"}
INSTRUMENTED = """
import fdk

@fdk.function
def f(request):
    return 'jobs{kind="a"} 3\\nunwanted 1\\n' if request.path == "/metrics" else "called"
"""
TWO_PORTS = """
import os, threading
from http.server import BaseHTTPRequestHandler, ThreadingHTTPServer

class Handler(BaseHTTPRequestHandler):
    def do_GET(self):
        self.send_response(200)
        self.end_headers()
        self.wfile.write(b"port %d" % self.server.server_port if self.path == "/stats" else b"")

threading.Thread(target=ThreadingHTTPServer((os.environ["HOST"], 9100), Handler).serve_forever).start()
ThreadingHTTPServer((os.environ["HOST"], int(os.environ["PORT"])), Handler).serve_forever()
"""


def evaluate(agent, query, **more):
    return agent.http.post("/debug/promql/eval", json={"query": query, **more})


def wait_for_value(agent, query, value):
    wait_until(lambda: evaluate(agent, query).json().get("value") == value, f"{query} to be {value}")


def test_load_takes_a_function_from_zero_to_its_maximum_and_back(tmp_path, serve, runtime):
    query = 'sum(rate(http_server_requests_seconds_count{namespace="${namespace}",job="${app}"}[3s]))'
    scale = {
        "ReplicaMax": 4,
        # So low that the calls of the slowest machine ask for more than the maximum.
        "Triggers": [{"MetricName": "rps", "Query": query, "Threshold": 0.05}],
        "Behavior": {"ScaleDown": {"Policies": [{"Type": "Percent", "Value": 50, "PeriodSeconds": 1}]}},
    }
    name, done = unique("busy"), threading.Event()
    annotations = slimfaas(Scale=json.dumps(scale), TimeoutSecondBeforeSetReplicasMin="2")
    agent = serve(
        write_function(tmp_path / name, annotations=annotations), *runtime, "--scrape-interval", 0.5
    )

    def keep_calling():
        statuses = set()
        while not done.is_set():
            statuses.add(agent.call(name).status_code)
        return statuses

    assert agent.replicas(name) == 0
    with ThreadPoolExecutor(3) as pool:
        callers = [pool.submit(keep_calling) for _ in range(3)]
        try:
            wait_until(lambda: agent.replicas(name) == 4, "the maximum")
            decision = agent.http.get(f"/debug/scaling/{name}").json()
            shown = agent.cli("inspect", name).stdout
        finally:
            done.set()
    assert [caller.result() for caller in callers] == [{200}] * 3
    assert (decision["reason"], decision["triggers"][0]["wish"] > 4) == ("maximum", True)
    assert all(text in shown for text in ("wanted: 4, held to its maximum", "trigger rps (AverageValue): "))
    wait_until(lambda: agent.replicas(name) == 0, "zero")
    agent.wait_for_line(name, "scaling from 1 to 0")


def test_a_queue_trigger_works_with_no_instrumentation(tmp_path, serve, gate):
    query = 'max_over_time(slimfaas_function_queue_ready_items{function="${app}"}[30s])'
    scale = {"ReplicaMax": 2, "Triggers": [{"MetricType": "Value", "Query": query, "Threshold": 5}]}
    agent = serve(write_function(tmp_path / "f", annotations=slimfaas(Scale=scale)), "--scrape-interval", 0.2)
    for _ in range(12):
        agent.enqueue(f"f?act=hold&until={gate}")
    agent.wait_for_lines(2, "holding")
    wait_for_value(agent, "slimfaas_function_queue_in_flight_items", 2)
    wait_for_value(agent, 'slimfaas_function_queue_ready_items{function="f"}', 10)


def test_an_fdk_replica_is_scraped_for_what_is_asked_and_still_goes_idle(tmp_path, serve, clock):
    folder = write_function(tmp_path / "f", INSTRUMENTED, annotations=SCRAPED, idle_timeout=3)
    agent = serve(folder, "--scrape-interval", 0.2, env=clock.env)
    assert agent.http.get("/debug/store").json()["requestedMetricNames"] == []
    assert "NaN or Infinity" in evaluate(agent, "jobs").json()["error"]
    with clock.held():  # so that it is not idle before it is scraped
        agent.call("f")
        clock.advance(1)
        wait_for_value(agent, 'jobs{kind="a", job="f", namespace="default", pod=~"process-.+"}', 3)
        store = agent.http.get("/debug/store").json()
    assert (store["requestedMetricNames"], store["seriesCount"], store["totalPoints"] > 0) == (
        ["jobs"],
        1,
        True,
    )
    assert evaluate(agent, "jobs", nowUnixSeconds=1_000_000).status_code == 400
    wait_until(lambda: agent.replicas("f") == 0, "it to go idle")


def test_a_container_is_scraped_on_the_port_that_it_names(tmp_path, serve, beside_engine):
    annotations = SCRAPED | {"prometheus.io/port": "9100", "prometheus.io/path": "/stats"}
    folder = write_function(tmp_path / "web", TWO_PORTS, protocol="http", annotations=annotations)
    agent = serve(folder, *beside_engine.serve_options, "--scrape-interval", 0.2)
    agent.call("web", "GET")
    wait_for_value(agent, "port", 9100)


@pytest.fixture(scope="module")
def agent(tmp_path_factory):
    scale = {"Triggers": [{"MetricName": 'odd "name"\n', "Query": "1", "Threshold": 1}] * 2}
    folder = write_function(tmp_path_factory.mktemp("functions") / "f", annotations=slimfaas(Scale=scale))
    with Agent(folder) as agent:
        yield agent


@pytest.mark.parametrize(
    ("query", "error"),
    [
        ("", "query is required"),
        ("1 / 0", "PromQL result is NaN or Infinity (probably no data or division by zero)."),
        ("topk(1, a)", "topk"),
        ("sum(", ""),
        ("(" * 3000 + "1" + ")" * 3000, "4"),
        (7, "query"),
    ],
)
def test_a_bad_query_is_400_with_an_error(agent, query, error):
    response = evaluate(agent, query)
    assert (response.status_code, error in response.json()["error"]) == (400, True)
    assert evaluate(agent, "1 + 1").json() == {"value": 2}


@pytest.mark.parametrize("path", ["/metrics", "/debug/store", "/debug/scaling/f"])
def test_a_web_page_needs_the_token(agent, path):
    for foreign in ({"Origin": "https://evil.example"}, {"Host": "evil.example"}):
        assert agent.http.get(path, headers=foreign).status_code == 401
        assert agent.http.get(path, headers=foreign | agent.signed_in).status_code == 200


def test_a_real_prometheus_scrapes_the_agent(agent, tmp_path, run):
    for action in ("echo", "echo", "fail"):
        agent.call(f"f?act={action}")
    text = agent.http.get("/metrics").text
    check = subprocess.run(
        [require_command("promtool"), "check", "metrics"], input=text, text=True, capture_output=True
    )
    assert (check.returncode, check.stderr) == (0, "")

    job = {
        "job_name": "slimfn",
        "scrape_interval": "1s",
        "static_configs": [{"targets": [f"127.0.0.1:{agent.port}"]}],
    }
    (tmp_path / "config").write_text(json.dumps({"scrape_configs": [job]}))
    address = f"127.0.0.1:{free_port()}"
    options = [
        f"--config.file={tmp_path}/config",
        f"--storage.tsdb.path={tmp_path}",
        f"--web.listen-address={address}",
    ]
    run(Program(require_command("prometheus"), *options))

    def value(query):
        with suppress(httpx.TransportError, ValueError, LookupError):
            answer = agent.http.get(f"http://{address}/api/v1/query", params={"query": query}).json()
            return answer["data"]["result"][0]["value"][1]

    wait_until(lambda: value("up") == "1", "a scrape")
    expected = {
        'slimfn_calls_total{function="f", status="200"}': "2",
        'slimfn_calls_total{status="502"}': "1",
        'http_server_requests_seconds_bucket{le="+Inf"}': "3",
        "slimfn_cold_starts_total": "1",
        "slimfaas_autoscaler_ready_replicas": "1",
        "slimfaas_autoscaler_trigger_value": "1",
        "slimfaas_function_queue_ready_items": "0",
    }
    assert {query: value(query) for query in expected} == expected


def test_what_cannot_work_is_refused_at_deploy_by_name(tmp_path, serve):
    agent = serve()
    agent.cli("deploy", write_function(tmp_path / "a", annotations=slimfaas(DependsOn="b")))
    cyclic = write_function(tmp_path / "b", annotations=slimfaas(DependsOn=["a"]))
    assert "would wait for each other" in agent.cli("deploy", cyclic, fails=True).stderr
    assert "would wait for each other" in run_slimfn("serve", tmp_path, "--data-dir", tmp_path / "d").stderr

    scale = {"Triggers": [{"Query": "holt_winters(a[1m], 1, 1)", "Threshold": 1}]}
    fn = agent.api("GET", "functions/a")["id"]
    refusal = agent.api("PUT", f"fns/{fn}", {"annotations": slimfaas(Scale=scale)}, status=400)["message"]
    assert all(text in refusal for text in ("SlimFaas/Scale", "holt_winters"))
