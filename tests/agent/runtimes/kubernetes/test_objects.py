"""What follows from workloads and pods, and what is made for a function."""

import msgspec
import pytest

from agent.errors import UserError
from agent.functions.func_yaml import app_named
from agent.functions.model import Fn, fn_id
from agent.functions.spec import FunctionSpec
from agent.functions.visibility import is_private
from agent.replicas.identities import ReplicaIdentities
from agent.runtimes.kubernetes.discovery import annotations_of, describe
from agent.runtimes.kubernetes.function_pods import DIGEST, PUSHED, deployment_for, deployment_name
from agent.runtimes.kubernetes.objects import Deployment, Pod, StatefulSet
from agent.runtimes.kubernetes.pod_identities import PodIdentities
from agent.settings import Settings


def workload(kind=Deployment, own=None, **settings):
    annotations = {f"SlimFaas/{key}": value for key, value in {"Function": "true", **settings}.items()}
    template = {"metadata": {"annotations": annotations}}
    return msgspec.convert(
        {"metadata": {"name": "shop", "annotations": own or {}}, "spec": {"template": template}}, kind
    )


def pod(metadata=(), spec=(), **status):
    return msgspec.convert(
        {"metadata": dict(metadata), "spec": dict(spec), "status": {"podIP": "10.0.0.1", **status}}, Pod
    )


def function(name="resize", **annotations):
    app = app_named("default")
    return FunctionSpec.of(
        app, Fn(id=fn_id(app.name, name), app_id=app.id, name=name, image="x:1", annotations=annotations)
    )


def manifest(spec):
    return deployment_for(spec, Settings(sidecar_image="slimfn:1"))


def test_the_templates_annotations_win_over_the_workloads():
    own = {"SlimFaas/ReplicasMin": "1", "SlimFaas/ReplicasAtStart": "3"}
    settings = describe(workload(own=own, ReplicasMin="2"))[0].slimfaas
    assert (settings.replicas_min, settings.replicas_at_start) == (2, 3)
    assert not annotations_of(workload(own=own, Function="false"))


@pytest.mark.parametrize(
    ("key", "value"),
    [
        ("SlimFaas/ReplicasMin", "-1"),
        ("SlimFaas/Scale", "[" * 50_000),
        ("SlimFaas/Schedule", '{"TimeZoneID": "Nowhere"}'),
        ("SlimFaas/Configuration", "{"),
        ("SlimFaas/ReplicaMin", "1"),
        ("prometheus.io/port", "metrics"),
        ("slimfn/concurrency", "0"),
        ("slimfn/command", "sh"),
    ],
    ids=lambda text: text[:30],
)
def test_a_wrong_value_costs_only_its_own_setting(key, value):
    spec, [warning] = describe(workload(own={key: value}, ReplicasAtStart="2"))
    assert key in warning
    assert spec.slimfaas == describe(workload(ReplicasAtStart="2"))[0].slimfaas


def test_wrong_rules_of_access_close():
    settings = describe(workload(PathsStartWithVisibility="Privte:/admin", DefaultTrust="no"))[0].slimfaas
    assert is_private(b"/admin", settings.paths_start_with_visibility, settings.private)
    assert not settings.trusted


def test_a_stateful_set_grows_only_if_it_says_how_far():
    assert describe(workload(StatefulSet, ReplicasAtStart="2"))[0].bounds.maximum == 2
    assert describe(workload(StatefulSet, Scale='{"ReplicaMax": 5}'))[0].bounds.maximum == 5


def test_a_pod_belongs_to_its_controller():
    def owner(name, labels):
        return pod(
            {"labels": labels, "ownerReferences": [{"kind": "ReplicaSet", "name": name, "controller": True}]}
        ).owner

    assert owner("shop-v2-5d9c", {"pod-template-hash": "5d9c"}) == ("Deployment", "shop-v2")
    assert owner("shop-v2", {}) is None


def test_the_port_is_not_that_of_a_mesh():
    ports = {"istio-proxy": 15090, "web": 5000}
    assert (
        pod(
            spec={
                "containers": [{"name": name, "ports": [{"containerPort": n}]} for name, n in ports.items()]
            }
        ).port
        == 5000
    )


@pytest.mark.parametrize(
    ("caller", "stale", "trusted"),
    [
        (pod(), False, True),
        (pod(), True, False),
        (pod(phase="Failed"), False, False),
        (pod({"deletionTimestamp": "2999-01-01T00:00:00Z"}), False, True),
        (pod({"deletionTimestamp": "2020-01-01T00:00:00Z"}), False, False),
        (pod(spec={"hostNetwork": True}), False, False),
        (pod({"annotations": {"SlimFaas/DefaultTrust": "Untrusted"}}), False, False),
    ],
)
def test_an_address_is_trusted_only_while_it_is_surely_the_pods(caller, stale, trusted):
    identities = ReplicaIdentities()
    known = PodIdentities(identities, lambda: stale)
    known.update(function(), [caller])
    assert getattr(identities.by_address("10.0.0.1"), "trusted", False) == trusted


@pytest.mark.parametrize("order", [1, -1])
def test_of_two_pods_with_one_address_the_less_trusted_counts_until_it_goes(order):
    identities = ReplicaIdentities()
    known = PodIdentities(identities, lambda: False)
    pods = [pod({"uid": "a"}), pod({"uid": "b", "annotations": {"SlimFaas/DefaultTrust": "Untrusted"}})]
    known.update(function(), pods[::order][:1])
    known.update(function(), pods)
    assert not identities.by_address("10.0.0.1").trusted
    known.update(function(), pods[:1])
    assert identities.by_address("10.0.0.1").trusted


def test_a_pod_with_a_volume_makes_way_for_its_successor():
    assert manifest(function(**{"slimfn/volumes": ["data:/data"]}))["spec"]["strategy"] == {
        "type": "Recreate"
    }


def test_a_stuck_rollout_is_named():
    stuck = {"type": "Progressing", "status": "False", "message": "it has timed out"}
    deployment = msgspec.convert({"metadata": {}, "status": {"conditions": [stuck]}}, Deployment)
    assert "it has timed out" in deployment.problem.message


def test_names_that_differ_only_in_case_get_different_deployments():
    assert deployment_name(function("Resize")) != deployment_name(function("resize"))


def test_pods_are_replaced_for_a_push_but_not_for_a_change_in_scaling():
    def digest(**annotations):
        return manifest(function(**annotations))["metadata"]["annotations"][DIGEST]

    assert digest() == digest(**{"SlimFaas/ReplicasMin": 3}) != digest(**{PUSHED: "1"})


def test_a_secret_is_a_reference_and_never_the_agents_own_variable():
    made = manifest(function(**{"slimfn/secrets": {"KEY": {"file": "/run/secrets/shop/key"}}}))
    variables = made["spec"]["template"]["spec"]["containers"][1]["env"]
    assert {"name": "KEY", "valueFrom": {"secretKeyRef": {"name": "shop", "key": "key"}}} in variables
    with pytest.raises(UserError, match="/run/secrets/SECRET/KEY"):
        manifest(function(**{"slimfn/secrets": {"KEY": {"env": "SLIMFN_TOKEN"}}}))


def test_an_fn_image_needs_the_sidecars_image():
    with pytest.raises(UserError, match="--sidecar-image"):
        deployment_for(function(), Settings())
