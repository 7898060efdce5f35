"""On a cluster, a deploy's check is a pod of its own, which takes the calls until the Deployment has one."""

from kubernetes_validate import validate

from integration.harness import wait_until, write_function
from integration.harness.traffic import traffic
from integration.kubernetes.kubelet import BROKEN_IMAGE, FN_IMAGE, RAW_IMAGE


def test_only_a_pod_that_is_ready_gets_calls(namespace, on_cluster, double, tmp_path):
    def deploy(image=FN_IMAGE, fails=False, **keys):
        folder = write_function(tmp_path / "probe", None, image=image, max_replicas=1, **keys)
        return agent.cli("deploy", folder, fails=fails).stderr

    def variable():
        return agent.call("probe?act=environment").json().get("A")

    def settle():
        wait_until(lambda: len(namespace.list("deployments")) == 1, "the candidate to leave")

    agent = on_cluster()
    deploy(config={"A": "1"})
    with traffic("probe", agent):
        assert "No module named 'requets'" in deploy(BROKEN_IMAGE, fails=True)
        assert "needs slimfn's own FDK" in deploy(RAW_IMAGE, concurrency=2, fails=True)
        assert "ErrImagePull" in deploy("tests.invalid/absent:1", fails=True)
        assert "the secret A is not set" in deploy(secrets=["A"], fails=True)
        assert variable() == "1"
        agent.cli("secret", "set", "A", input="$(2)")
        deploy(secrets=["A"])
        assert variable() == "$(2)"
        settle()
        agent.cli("secret", "set", "A", input="3")
        assert variable() == "3"
        assert "$(2)" not in str(namespace.list("deployments"))
        for kind, version in ("Deployment", "apps/v1"), ("Secret", "v1"):
            for each in namespace.list(kind.lower() + "s"):
                validate({"apiVersion": version, "kind": kind, **each}, "1.36", strict=True)
        agent.cli("rollback", "probe")
        assert variable() == "1"
        settle()
    agent.cli("delete", "probe")
    wait_until(lambda: not namespace.list("deployments") + namespace.list("secrets"), "all to be deleted")
