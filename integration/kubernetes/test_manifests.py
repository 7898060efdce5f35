"""Every object that slimfn generates, against Kubernetes' schemas and the server."""

import pytest
from kubernetes_validate import validate

from agent.functions.func_yaml import app_named
from agent.functions.model import Fn, fn_id
from agent.functions.spec import FunctionSpec
from agent.runtimes.kubernetes.function_pods import PUSHED, deployment_for
from agent.settings import Settings
from integration.harness import run_slimfn
from integration.kubernetes.kubelet import AGENT_IMAGE, FN_IMAGE
from integration.kubernetes.namespace import manifests

SHARED = ("--db-secret", "db")
EVERYTHING = {
    PUSHED: "1",
    "slimfn/cpus": 0.5,
    "slimfn/volumes": ["data:/data:ro", "data:/more"],
    "slimfn/secrets": {"KEY": {"file": "/run/secrets/shop/key"}},
}


def check(namespace, objects):
    for each in objects:
        for version in ("1.28", "1.36"):
            validate(each, version, strict=True)
        namespace.create(each)


def by_kind(*options):
    return {each["kind"]: each for each in manifests("shop", *options)}


@pytest.mark.parametrize("options", [(), SHARED])
def test_the_installation_is_valid(namespace, options):
    check(namespace, manifests(namespace.name, "--name", "second", *options))


@pytest.mark.parametrize(
    "annotations",
    [{}, EVERYTHING, {"slimfn/protocol": "http", "slimfn/ready_path": "/up", "slimfn/hardened": False}],
)
def test_a_functions_deployment_is_valid(namespace, annotations):
    app, name = app_named("My_App"), "_Resize.$v2" * 20
    fn = Fn(id=fn_id(app.name, name), app_id=app.id, name=name, image=FN_IMAGE, annotations=annotations)
    check(namespace, [deployment_for(FunctionSpec.of(app, fn), Settings(sidecar_image=AGENT_IMAGE))])


def test_agents_with_a_database_reach_each_other_but_not_through_the_service():
    objects = by_kind(*SHARED)
    [agent] = objects["Deployment"]["spec"]["template"]["spec"]["containers"]
    sources = {each["name"]: each.get("valueFrom") for each in agent["env"]}
    assert sources["SLIMFN_DB"] == {"secretKeyRef": {"name": "db", "key": "url"}}
    assert sources["SLIMFN_ADVERTISE"] == {"fieldRef": {"fieldPath": "status.podIP"}}
    assert sources["SLIMFN_WORKER_TOKEN"] == {"secretKeyRef": {"name": "slimfn", "key": "worker-token"}}
    ports = {each["name"]: each["containerPort"] for each in agent["ports"]}
    assert [ports[each["targetPort"]] for each in objects["Service"]["spec"]["ports"]] == [8080, 5003]
    assert "PersistentVolumeClaim" not in objects


def test_without_a_database_there_is_never_a_second_agent():
    objects = by_kind()
    assert "PersistentVolumeClaim" in objects
    assert (objects["Deployment"]["spec"]["replicas"], objects["Deployment"]["spec"]["strategy"]) == (
        1,
        {"type": "Recreate"},
    )
    refused = run_slimfn("manifests", "--image", AGENT_IMAGE, "--replicas", 2)
    assert (refused.returncode, refused.stdout) == (1, "")
    assert "--db-secret" in refused.stderr
