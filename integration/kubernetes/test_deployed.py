"""Functions from the catalog, for which the agent makes the Deployment."""

import pytest
from kubernetes_validate import validate

from integration.harness import slimfaas, wait_until, write_function
from integration.kubernetes.kubelet import FN_IMAGE, WEB_IMAGE


def deploy(agent, name="probe", image=FN_IMAGE, **fields):
    return agent.api("POST", "deployments", {"name": name, "image": image, **fields})


def the_deployment(namespace):
    [deployment] = wait_until(lambda: namespace.list("deployments"), "a Deployment")
    return deployment


def hold(agent, kubelet, gate, mark):
    call = agent.start_call(f"probe?act=hold&until={gate}", content=mark)
    wait_until(lambda: f"holding {mark}" in kubelet.output, "the call to arrive")
    return call


def test_a_pod_runs_as_many_calls_as_its_concurrency(kubelet, on_cluster, tmp_path, gate):
    agent = on_cluster()
    folder = write_function(tmp_path / "probe", None, image=FN_IMAGE, concurrency=2, max_replicas=1)
    agent.cli("deploy", folder, "--no-check")
    held = [hold(agent, kubelet, gate, mark) for mark in ("first", "second")]
    gate.touch()
    assert len({call.result().json()["pid"] for call in held}) == 1


def test_an_fn_image_answers_on_every_route_until_it_is_deleted(namespace, on_cluster, tmp_path):
    agent = on_cluster("--service-url", "http://slimfn.test.svc:8080")
    triggers = [{"name": "item", "type": "http", "source": "/items"}]
    folder = write_function(
        tmp_path / "probe", None, image=FN_IMAGE, triggers=triggers, config={"PRICE": "$(A) $$"}
    )
    agent.cli("deploy", folder, "--no-check")
    assert the_deployment(namespace)["spec"]["replicas"] == 0

    response = agent.call("probe/a%20b?x=1", "PUT", content="hello", headers={"Fn-Slim-Event": "forged"})
    seen = response.json()
    assert (seen["method"], seen["url"], seen["body"]) == (
        "PUT",
        f"{agent.url}/function/probe/a%20b?x=1",
        "hello",
    )
    assert (seen["call_id"], seen["event"]) == (response.headers["Fn-Call-Id"], None)
    assert agent.http.get("/t/default/items").json()["path"] == "/"
    invoke_url = agent.api("GET", "functions/probe")["invoke_url"]
    assert agent.http.post(invoke_url, content="payload").json()["body"] == "payload"
    assert agent.result("probe", agent.enqueue("probe")).json()["try"] == [1, False]
    assert agent.call("probe?act=echo", content=(large := b"x" * 3_000_000)).content == large
    own = agent.call(
        "probe?act=reply", json={"body": "mine", "status": 502, "headers": {"Fn-Slim-Failure": "down"}}
    )
    assert (own.status_code, own.text) == (502, "mine")
    assert "the function failed" in agent.call("probe?act=fail").json()["message"]
    variables = agent.call("probe?act=environment").json()
    assert (variables["PRICE"], variables["SLIMFN_URL"]) == ("$(A) $$", "http://slimfn.test.svc:8080")

    deploy(agent, config={"PRICE": "2"})
    wait_until(lambda: agent.call("probe?act=environment").json()["PRICE"] == "2", "the new version")
    validate(
        {"apiVersion": "apps/v1", "kind": "Deployment", **the_deployment(namespace)}, "1.36", strict=True
    )
    agent.cli("delete", "probe")
    wait_until(lambda: not namespace.list("deployments"), "the Deployment to go")


@pytest.mark.parametrize(("query", "status"), [("act=hold&until=/nonexistent", 504), ("act=crash", 502)])
def test_a_function_that_times_out_or_crashes_is_restarted_in_its_pod(kubelet, on_cluster, query, status):
    agent = on_cluster()
    deploy(agent, timeout=5 if status == 504 else 30, annotations={"slimfn/max_replicas": 1})
    before = agent.call("probe").json()["pid"]
    assert agent.call(f"probe?{query}").status_code == status
    assert agent.call("probe").json()["pid"] != before
    [pod] = kubelet.pods.values()
    assert [container.restarts for container in pod.containers] == [0, 1]


def test_pods_follow_demand_and_one_that_is_deleted_finishes_its_call(namespace, kubelet, on_cluster, gate):
    agent = on_cluster()
    deploy(agent, idle_timeout=1, annotations=slimfaas(ReplicasMin=1) | {"slimfn/max_replicas": 2})
    calls = [hold(agent, kubelet, gate, mark) for mark in ("first", "second")]
    calls.append(agent.start_call("probe"))
    wait_until(lambda: agent.api("GET", "functions/probe")["waiting_calls"], "a call beyond the maximum")
    assert the_deployment(namespace)["spec"]["replicas"] == 2

    namespace.ask("DELETE", f"pods/{next(iter(kubelet.pods.values())).name}")
    wait_until(lambda: "stopping" in kubelet.output, "the sidecar to be told")
    assert calls[2].result().status_code == 200  # on the pod that took its place
    gate.touch()
    assert [call.result().status_code for call in calls] == [200, 200, 200]
    wait_until(lambda: the_deployment(namespace)["spec"]["replicas"] == 1, "the surplus to leave")


def test_a_call_passes_over_a_pod_that_another_agent_is_using(namespace, kubelet, on_cluster, gate):
    first = on_cluster()
    settings = {"annotations": slimfaas(ReplicasMin=2) | {"slimfn/max_replicas": 2}}
    deploy(first, **settings)
    the_deployment(namespace)
    second = on_cluster("--service-url", "http://other.test.svc")
    deploy(second, **settings)
    wait_until(lambda: first.replicas("probe") == second.replicas("probe") == 2, "both to have both pods")
    held = hold(first, kubelet, gate, "one")
    others = {second.call("probe").json()["pid"] for _ in range(4)}
    gate.touch()
    assert len(others) == 1
    assert held.result().json()["pid"] not in others
    second.wait_for_line("made by agents with another --service-url")
    assert the_deployment(namespace)["metadata"]["generation"] == 1


def test_a_web_server_gets_no_sidecar_and_a_folder_runs_beside_the_agent(namespace, on_cluster, tmp_path):
    agent = on_cluster(write_function(tmp_path / "local"))
    deploy(agent, "web", WEB_IMAGE, annotations={"slimfn/protocol": "http", "slimfn/port": 5000})
    assert agent.call("web/page").json()["target"] == "/page"
    assert agent.call("local").status_code == 200
    assert len(the_deployment(namespace)["spec"]["template"]["spec"]["containers"]) == 1


def test_what_a_pod_cannot_have_is_named_to_the_caller(on_cluster):
    agent = on_cluster()
    deploy(agent, annotations={"slimfn/volumes": ["/srv/data:/data"]})
    response = agent.call("probe")
    assert response.status_code == 502
    assert "PersistentVolumeClaim" in response.json()["message"]


def test_a_setting_that_pods_lack_is_named(on_cluster, tmp_path):
    agent = on_cluster()
    agent.cli("deploy", write_function(tmp_path / "probe", None, image=FN_IMAGE, standby=True), "--no-check")
    wait_until(lambda: "`standby` has no effect on a pod" in agent.output, "the warning")
