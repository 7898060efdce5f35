"""These tests use the cluster that SLIMFN_TEST_KUBECONFIG names, and otherwise a double."""

import base64
import os
import ssl
import sys

import httpx
import pytest
import yaml
from lightkube import KubeConfig
from lightkube.config.client_adapter import verify_cluster

from integration.harness import unavailable
from integration.harness.waiting import PATIENCE
from integration.kubernetes.api_double import ApiDouble
from integration.kubernetes.kubelet import AGENT_IMAGE, Kubelet
from integration.kubernetes.namespace import Namespace
from integration.kubernetes.relay import Relay


class Server:
    def __init__(self, url, tls, token, double=None):
        self.double = double
        headers = {"Authorization": f"Bearer {token}"} if token else {}
        self.http = httpx.Client(base_url=url, verify=tls, headers=headers, timeout=PATIENCE, trust_env=False)
        self.address = (self.http.base_url.host, self.http.base_url.port or 443)
        self.authority = "".join(map(ssl.DER_cert_to_PEM_cert, tls.get_ca_certs(binary_form=True)))


@pytest.fixture(scope="session")
def server():
    if path := os.environ.get("SLIMFN_TEST_KUBECONFIG"):
        config = KubeConfig.from_file(path).get()
        real = Server(
            config.cluster.server,
            verify_cluster(config.cluster, config.user, config.abs_file),
            config.user.token,
        )
        with real.http:
            if real.http.get("/api/v1/nodes").raise_for_status().json()["items"]:
                unavailable("the cluster has nodes, whose kubelets would compete with the tests' own")
            yield real
        return
    with ApiDouble() as double:
        tls = ssl.create_default_context(cadata=double.authority.cert_pem.bytes().decode())
        fake = Server(f"https://127.0.0.1:{double.server_port}", tls, double.admin_token, double)
        with fake.http:
            yield fake


@pytest.fixture
def double(server):
    return server.double or pytest.skip("a real server cannot be made to do this at once")


@pytest.fixture
def namespace(server):
    with Namespace(server.http) as namespace:
        yield namespace


@pytest.fixture
def kubelet(namespace):
    if sys.platform != "linux":
        unavailable("pods need loopback addresses of their own, which only Linux has")
    with Kubelet(namespace) as kubelet:
        yield kubelet


@pytest.fixture
def relay(server):
    with Relay(server.address) as relay:
        yield relay


@pytest.fixture
def kubeconfig(server, namespace, relay, tmp_path):
    """For the generated service account, whose token is in the file `token` beside it."""
    (tmp_path / "token").write_text(namespace.new_token())
    cluster = {
        "server": f"https://127.0.0.1:{relay.server_address[1]}",
        "certificate-authority-data": base64.b64encode(server.authority.encode()).decode(),
    }
    content = {
        "current-context": "test",
        "clusters": [{"name": "test", "cluster": cluster}],
        "users": [{"name": "agent", "user": {"tokenFile": "token"}}],
        "contexts": [
            {"name": "test", "context": {"cluster": "test", "user": "agent", "namespace": namespace.name}}
        ],
    }
    (path := tmp_path / "kubeconfig").write_text(yaml.safe_dump(content))
    return path


@pytest.fixture
def on_cluster(kubelet, kubeconfig, serve):
    """Like `serve`, with the Kubernetes runtime."""
    options = ("--runtime", "kubernetes", "--sidecar-image", AGENT_IMAGE)
    return lambda *more, **others: serve(*options, *more, env={"KUBECONFIG": str(kubeconfig)}, **others)
