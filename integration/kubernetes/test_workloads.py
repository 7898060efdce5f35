"""Deployments and StatefulSets that somebody else made, as functions."""

import json

import httpx

from integration.harness import run_slimfn, wait_until
from integration.harness.waiting import PATIENCE


def names(agent):
    return {each["Name"] for each in agent.http.get("/status-functions", headers=agent.signed_in).json()}


def pod_of(kubelet, name):
    return next(pod for pod in kubelet.pods.values() if pod.name.startswith(name + "-"))


def status_from(address, agent, target):
    transport = httpx.HTTPTransport(local_address=address)
    with httpx.Client(transport=transport, timeout=PATIENCE, trust_env=False) as http:
        return http.get(f"{agent.url}/function/{target}").status_code


def test_a_call_wakes_a_deployment_after_its_dependency_and_both_return_to_zero(
    namespace, kubelet, on_cluster
):
    namespace.add("db", kind="StatefulSet", TimeoutSecondBeforeSetReplicasMin=1)
    namespace.add("shop", DependsOn="db", TimeoutSecondBeforeSetReplicasMin=1)
    namespace.add("other", Function="false", replicas=1)
    agent = on_cluster()
    assert names(agent) == {"db", "shop"}
    assert agent.http.get("/status-function/db").json()["PodType"] == "StatefulSet"
    assert agent.api("GET", "functions/shop")["origin"] == "discovered"

    assert agent.call("shop/cart?item=1").json()["target"] == "/cart?item=1"
    started = [pod.name.partition("-")[0] for pod in list(kubelet.pods.values())]
    assert [name for name in started if name != "other"] == ["db", "shop"]
    wait_until(lambda: namespace.count("shop") + namespace.count("db", "statefulsets") == 0, "both to sleep")
    assert namespace.count("other") == 1


def test_calls_and_events_reach_the_ready_pods_only(namespace, kubelet, on_cluster):
    namespace.add("shop", ReplicasMin=2, SubscribeEvents="sale")
    agent = on_cluster()
    wait_until(lambda: agent.replicas("shop") == 2, "two pods")
    assert len({agent.call("shop").json()["pid"] for _ in range(4)}) == 2
    agent.http.post("/publish-event/sale/today").raise_for_status()
    wait_until(lambda: kubelet.output.count("POST /today") == 2, "the event at both")

    pod_of(kubelet, "shop").unready = True
    wait_until(lambda: agent.replicas("shop") == 1, "one to be left out")
    assert len({agent.call("shop").json()["pid"] for _ in range(4)}) == 1
    pod_of(kubelet, "shop").unready = False
    wait_until(lambda: agent.replicas("shop") == 2, "it to return")


def test_trusted_pods_are_known_by_address_and_broken_settings_fail_closed(namespace, kubelet, on_cluster):
    namespace.add("vault", ReplicasMin=1, DefaultVisibility="Privat", Scale="{")
    namespace.add("guest", ReplicasMin=1, DefaultTrust="Untrusted")
    namespace.add("friend", ReplicasMin=1)
    agent = on_cluster()
    agent.wait_for_line("vault", "SlimFaas/DefaultVisibility is taken as 'Private'")
    agent.wait_for_line("vault", "SlimFaas/Scale is ignored")
    wait_until(lambda: agent.replicas("guest") and agent.replicas("friend"), "the callers")
    friend, guest = pod_of(kubelet, "friend").address, pod_of(kubelet, "guest").address
    assert [status_from(each, agent, "vault") for each in (friend, guest, "127.0.0.1")] == [200, 404, 404]

    namespace.ask("DELETE", "deployments/friend")
    wait_until(lambda: status_from(friend, agent, "vault") == 404, "its address to count for nothing")


def test_a_trigger_sets_the_count_from_what_pods_report(namespace, on_cluster):
    query = f'max(backlog{{namespace="{namespace.name}"}})'
    scale = {"ReplicaMax": 3, "Triggers": [{"Query": query, "Threshold": 10}]}
    scraping = {
        "prometheus.io/scrape": "true",
        "prometheus.io/port": "5000",
        "prometheus.io/path": "/metrics?say=backlog+25",
    }
    namespace.add("shop", Scale=json.dumps(scale), annotations=scraping)
    agent = on_cluster("--scrape-interval", 0.2)
    agent.call("shop")
    wait_until(lambda: namespace.count("shop") == 3, "three pods")


def test_a_restart_leaves_running_pods_alone(namespace, on_cluster):
    generation = namespace.add("shop", replicas=2)["metadata"]["generation"]
    namespace.add("witness", ReplicasMin=1)
    agent = on_cluster()
    wait_until(lambda: agent.replicas("witness") == 1, "the agent to have acted")
    assert namespace.ask("GET", "deployments/shop")["metadata"]["generation"] == generation


def test_an_image_that_cannot_be_pulled_is_named_to_callers_while_queued_calls_wait(namespace, on_cluster):
    namespace.add("shop", image="tests.invalid/absent:1")
    agent = on_cluster()
    queued = agent.enqueue("shop")
    for response in (agent.call("shop"), agent.call("shop")):
        assert response.status_code == 502
        assert "ErrImagePull" in response.json()["message"]
    assert agent.api("GET", f"queue/calls/{queued}")["tries"] == []


def test_calls_go_on_while_the_server_is_away_and_changes_are_caught_up(namespace, server, relay, on_cluster):
    namespace.add("shop", ReplicasMin=1)
    namespace.add("old")
    agent = on_cluster()
    agent.call("shop")
    with relay.cut():
        agent.wait_for_line("deployments are not followed")
        namespace.add("new")
        assert agent.call("shop").status_code == 200
    wait_until(lambda: names(agent) == {"shop", "old", "new"}, "the watch to resume")

    with relay.cut():
        namespace.ask("DELETE", "deployments/old")
        if server.double:  # so the answer is 410, and only a new list shows the deletion
            server.double.forget_history()
    wait_until(lambda: names(agent) == {"shop", "new"}, "the deletion to be noticed")
    assert agent.call("new").status_code == 200


def test_a_rotated_token_is_taken_up(namespace, double, on_cluster, tmp_path):
    namespace.add("shop")
    agent = on_cluster()
    old = (tmp_path / "token").read_text()
    (tmp_path / "token").write_text(namespace.new_token())
    del double.accounts[old]
    assert agent.call("shop").status_code == 200


def test_a_namespace_that_the_role_does_not_cover_is_refused_at_the_start(kubeconfig, tmp_path):
    options = ("--runtime", "kubernetes", "--namespace", "default", "--port", 0, "--ws-port", 0)
    result = run_slimfn(
        "serve", *options, "--data-dir", tmp_path / "data", env={"KUBECONFIG": str(kubeconfig)}
    )
    assert result.returncode == 1
    assert "403" in result.stderr
    assert "slimfn manifests" in result.stderr
