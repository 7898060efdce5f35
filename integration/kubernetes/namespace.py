"""A namespace for one test, on whichever server, with the generated RBAC in it."""

import functools

import yaml

from integration.harness import run_slimfn, slimfaas, unique
from integration.kubernetes.kubelet import AGENT_IMAGE, WEB_IMAGE

_GROUPS = {
    "deployments": "apis/apps",
    "statefulsets": "apis/apps",
    "roles": "apis/rbac.authorization.k8s.io",
    "rolebindings": "apis/rbac.authorization.k8s.io",
    "poddisruptionbudgets": "apis/policy",
}


@functools.cache
def _printed(*options):
    return run_slimfn(
        "manifests", "--image", AGENT_IMAGE, "--namespace", "the-namespace", *options, check=True
    ).stdout


def manifests(namespace, *options):
    return list(yaml.safe_load_all(_printed(*options).replace("the-namespace", namespace)))


class Namespace:
    def __init__(self, http):
        self.name = unique("slimfn-test")
        self._http = http

    def __enter__(self):
        labels = {"pod-security.kubernetes.io/enforce": "privileged"}
        self._http.post(
            "/api/v1/namespaces", json={"metadata": {"name": self.name, "labels": labels}}
        ).raise_for_status()
        for each in manifests(self.name):
            if each["kind"] in ("ServiceAccount", "Role", "RoleBinding"):
                self.create(each)
        return self

    def __exit__(self, *_):
        self._http.delete(f"/api/v1/namespaces/{self.name}")

    def ask(self, method, path, body=None):
        group = _GROUPS.get(path.partition("/")[0], "api")
        kind = "application/merge-patch+json" if method == "PATCH" else "application/json"
        url = f"/{group}/v1/namespaces/{self.name}/{path}"
        response = self._http.request(method, url, json=body, headers={"Content-Type": kind})
        if response.status_code in (400, 403, 422):
            raise AssertionError(response.text)
        return response.raise_for_status().json()

    def list(self, plural):
        return self.ask("GET", plural)["items"]

    def create(self, content):
        return self.ask("POST", content["kind"].lower() + "s", content)

    def new_token(self):
        return self.ask("POST", "serviceaccounts/slimfn/token", {"spec": {}})["status"]["token"]

    def count(self, name, plural="deployments"):
        return self.ask("GET", f"{plural}/{name}")["spec"]["replicas"]

    def add(self, name, *, kind="Deployment", replicas=0, image=WEB_IMAGE, annotations=None, **settings):
        """A web server, annotated as SlimFaas's users do it."""
        container = {
            "name": "web",
            "image": image,
            "ports": [{"containerPort": 5000}],
            "readinessProbe": {"tcpSocket": {"port": 5000}},
        }
        given = slimfaas(**{"Function": "true", **settings}) | (annotations or {})
        metadata = {"labels": {"app": name}, "annotations": {key: str(value) for key, value in given.items()}}
        spec = {
            "replicas": replicas,
            "selector": {"matchLabels": {"app": name}},
            "template": {"metadata": metadata, "spec": {"containers": [container]}},
        }
        return self.create({"apiVersion": "apps/v1", "kind": kind, "metadata": {"name": name}, "spec": spec})
