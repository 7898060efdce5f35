"""Agents that share PostgreSQL and a namespace's pods."""

import json

import pytest

from integration.harness import wait_until
from integration.kubernetes.test_deployed import deploy, hold

SCRAPED = {"prometheus.io/scrape": "true", "prometheus.io/path": "/metrics?say=backlog+25"}


@pytest.fixture
def pair(on_cluster, postgres):
    """Starts two agents, and returns the one that scales and the other."""

    def start():
        options = "--db", postgres.new_database(), "--peer-port", 0, "--scrape-interval", 0.2
        leader = on_cluster(*options)
        leader.wait_for_line("now the scaler")
        (follower := on_cluster(*options)).wait_for_line("now the scraper")
        return leader, follower

    return start


def triggered_by(query, threshold):
    return json.dumps({"ReplicaMax": 3, "Triggers": [{"Query": query, "Threshold": threshold}]})


def test_the_leader_scales_by_the_others_calls_and_samples(namespace, pair):
    namespace.add("scraped", Scale=triggered_by("max(backlog)", 10), annotations=SCRAPED)
    namespace.add("called", Scale=triggered_by("sum(http_server_requests_seconds_count)", 5))
    namespace.add("brief", TimeoutSecondBeforeSetReplicasMin=2)
    leader, follower = pair()
    for name in ("scraped", "brief", *["called"] * 7):
        assert follower.call(name).status_code == 200
    counts = {"scraped": 3, "called": 2, "brief": 0}
    wait_until(lambda: {name: namespace.count(name) for name in counts} == counts, counts)
    assert (
        'slimfaas_metrics_scrape_duration_seconds_count{function="scraped"} 0'
        in leader.http.get("/metrics").text
    )


def test_the_limit_for_a_pod_holds_across_agents(namespace, kubelet, pair, gate):
    namespace.add(
        "shop", ReplicasMin=1, NumberParallelRequestPerPod=2, annotations={"slimfn/max_replicas": 1}
    )
    agents = pair()
    calls = [agent.enqueue(f"shop?act=hold&until={gate}") for agent in agents * 3]
    wait_until(lambda: kubelet.output.count("holding") >= 2, "two calls")
    assert [agent.call("shop").status_code for agent in agents] == [200, 200]
    assert kubelet.output.count("holding") == 2
    gate.touch()
    for call_id in calls:
        agents[0].wait_for_call(call_id)


def test_a_call_wakes_its_function_while_the_database_is_away(namespace, pair, postgres):
    namespace.add("shop")
    _, follower = pair()
    postgres.stop()
    assert follower.call("shop").status_code == 200


def test_a_call_that_waits_behind_another_agents_moves_to_a_new_pod(kubelet, pair, gate):
    leader, follower = pair()
    deploy(leader, timeout=200)
    wait_until(lambda: follower.call("probe").status_code == 200, "both to know it")
    held = hold(leader, kubelet, gate, "first")
    other = follower.call("probe").json()["pid"]
    gate.touch()
    assert held.result().json()["pid"] != other


def test_an_agent_that_cannot_reach_the_server_leaves_the_lead_to_others(relay, on_cluster, postgres):
    agent = on_cluster("--db", db := postgres.new_database(), "--peer-port", 0)
    agent.wait_for_line("now the scaler")
    with relay.cut():
        wait_until(lambda: not postgres.query(db, "SELECT 1 FROM roles"), "its roles to be free")
    wait_until(lambda: len(agent.lines("now the scaler")) == 2, "it to lead again")
