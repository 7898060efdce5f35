"""The Kubernetes objects that run the agent itself, for `slimfn manifests`. No I/O."""

import json
from dataclasses import dataclass

import yaml

from agent.errors import UserError
from agent.runtimes.docker.confinement import USER_ID
from agent.runtimes.kubernetes.function_pods import CONFINED, POD_ADDRESS, Json
from agent.settings import DEFAULT_PEER_PORT, DEFAULT_WS_PORT, Limits, Settings

_ENDPOINT_DELAY = 5  # callers still arrive until every node has heard that the pod is leaving
_RULES = (
    ("", ["pods"], ["list", "watch"]),
    ("", ["pods/log"], ["get"]),
    ("", ["secrets"], ["create", "update", "delete"]),
    ("apps", ["deployments"], ["list", "watch", "create", "update", "delete"]),
    ("apps", ["statefulsets"], ["list", "watch"]),
    ("apps", ["deployments/scale", "statefulsets/scale"], ["patch"]),
)
_RBAC = "rbac.authorization.k8s.io"


@dataclass(frozen=True, kw_only=True)
class Installation:
    image: str
    namespace: str
    name: str
    service_port: int
    token_secret: str | None
    db_secret: str | None
    replicas: int | None
    volume_size: int

    def __post_init__(self) -> None:
        if (self.replicas or 1) > 1 and not self.db_secret:
            raise UserError(
                "several agents need PostgreSQL to share. Give --db-secret, or leave out --replicas."
            )
        if self.service_port == DEFAULT_WS_PORT:
            raise UserError(f"the Service has {DEFAULT_WS_PORT} for workers. Choose another --service-port.")
        if not self.name[0].isalpha():
            raise UserError("a Service's name starts with a letter. Choose another --name.")

    @property
    def labels(self) -> Json:
        return {"app.kubernetes.io/name": "slimfn", "app.kubernetes.io/instance": self.name}


def as_yaml(wanted: Installation) -> str:
    lines = [
        "First make the secrets, which are not printed here:",
        f"  kubectl -n {wanted.namespace} create secret generic {wanted.token_secret or wanted.name} \\",
        "    --from-literal=token=$(openssl rand -hex 24) \\",
        "    --from-literal=worker-token=$(openssl rand -hex 24)",
    ]
    if wanted.db_secret:
        create = f"kubectl -n {wanted.namespace} create secret generic {wanted.db_secret}"
        lines.append(f"  {create} --from-literal=url=postgresql://...")
    unshared = json.loads(json.dumps(objects(wanted)))  # or YAML would write the repeats as aliases
    return "".join(f"# {line}\n" for line in lines) + yaml.safe_dump_all(unshared, sort_keys=False)


def objects(wanted: Installation) -> list[Json]:
    def make(version: str, kind: str, **fields: object) -> Json:
        metadata = {"name": wanted.name, "namespace": wanted.namespace, "labels": wanted.labels}
        return {"apiVersion": version, "kind": kind, "metadata": metadata, **fields}

    selector = {"matchLabels": wanted.labels}
    rules = [{"apiGroups": [group], "resources": kinds, "verbs": verbs} for group, kinds, verbs in _RULES]
    ports = [
        {"name": "http", "port": wanted.service_port, "targetPort": "http"},
        {"name": "workers", "port": DEFAULT_WS_PORT, "targetPort": "workers"},
    ]
    rolling = {"type": "RollingUpdate", "rollingUpdate": {"maxUnavailable": 0, "maxSurge": 1}}
    agents = {
        "replicas": wanted.replicas or (3 if wanted.db_secret else 1),
        "strategy": rolling if wanted.db_secret else {"type": "Recreate"},  # a data folder has one owner
        "selector": selector,
        "template": {"metadata": {"labels": wanted.labels}, "spec": _pod(wanted)},
    }
    claim = {
        "accessModes": ["ReadWriteOnce"],
        "resources": {"requests": {"storage": f"{wanted.volume_size}Gi"}},
    }
    return [
        make("v1", "ServiceAccount"),
        make(f"{_RBAC}/v1", "Role", rules=rules),
        make(
            f"{_RBAC}/v1",
            "RoleBinding",
            roleRef={"apiGroup": _RBAC, "kind": "Role", "name": wanted.name},
            subjects=[{"kind": "ServiceAccount", "name": wanted.name, "namespace": wanted.namespace}],
        ),
        *([] if wanted.db_secret else [make("v1", "PersistentVolumeClaim", spec=claim)]),
        make("apps/v1", "Deployment", spec=agents),
        make("v1", "Service", spec={"selector": wanted.labels, "ports": ports}),
        make("policy/v1", "PodDisruptionBudget", spec={"maxUnavailable": 1, "selector": selector}),
    ]


def _pod(wanted: Installation) -> Json:
    def probe(path: str, period: int, failures: int) -> Json:
        request = {"path": path, "port": "http"}
        return {
            "httpGet": request,
            "periodSeconds": period,
            "timeoutSeconds": 5,
            "failureThreshold": failures,
        }

    ports = {
        "http": Settings.port,
        "workers": DEFAULT_WS_PORT,
        **({"peers": DEFAULT_PEER_PORT} if wanted.db_secret else {}),
    }
    agent = {
        "name": "agent",
        "image": wanted.image,
        "command": ["slimfn", "serve"],
        "env": _environment(wanted),
        "ports": [{"name": name, "containerPort": port} for name, port in ports.items()],
        "startupProbe": probe("/health", 2, 60),
        "livenessProbe": probe("/health", 10, 3),
        "readinessProbe": probe("/ready", 2, 2),
        "lifecycle": {"preStop": {"exec": {"command": ["sleep", str(_ENDPOINT_DELAY)]}}},
        "resources": {"requests": {"cpu": "250m", "memory": "256Mi"}, "limits": {"memory": "1Gi"}},
        "volumeMounts": [{"name": "data", "mountPath": "/data"}, {"name": "tmp", "mountPath": "/tmp"}],
        "securityContext": CONFINED,
    }
    scratch, claim = {"sizeLimit": f"{wanted.volume_size}Gi"}, {"claimName": wanted.name}
    data = {"emptyDir": scratch} if wanted.db_secret else {"persistentVolumeClaim": claim}
    spread = {
        "maxSkew": 1,
        "topologyKey": "kubernetes.io/hostname",
        "whenUnsatisfiable": "ScheduleAnyway",
        "labelSelector": {"matchLabels": wanted.labels},
    }
    return {
        "serviceAccountName": wanted.name,
        "enableServiceLinks": False,  # a Service named slimfn would set SLIMFN_PORT
        "terminationGracePeriodSeconds": _ENDPOINT_DELAY + int(Limits.drain_timeout) + 10,
        "securityContext": {"fsGroup": USER_ID, "fsGroupChangePolicy": "OnRootMismatch"},
        "topologySpreadConstraints": [spread],
        "containers": [agent],
        "volumes": [{"name": "data", **data}, {"name": "tmp", "emptyDir": {}}],
    }


def _environment(wanted: Installation) -> list[Json]:
    def secret(name: str, key: str) -> Json:
        return {"secretKeyRef": {"name": name, "key": key}}

    values = {
        "RUNTIME": "kubernetes",
        "HOST": "0.0.0.0",
        "DATA_DIR": "/data/slimfn",  # the volume's own root belongs to root
        "SOCKET_DIR": "/tmp",
        "SIDECAR_IMAGE": wanted.image,
        "SERVICE_URL": f"http://{wanted.name}.{wanted.namespace}.svc:{wanted.service_port}",
    }
    tokens = wanted.token_secret or wanted.name
    references = {"TOKEN": secret(tokens, "token"), "WORKER_TOKEN": secret(tokens, "worker-token")}
    if wanted.db_secret:
        references |= {"DB": secret(wanted.db_secret, "url"), "ADVERTISE": POD_ADDRESS}
    return [
        *({"name": f"SLIMFN_{name}", "value": value} for name, value in values.items()),
        *({"name": f"SLIMFN_{name}", "valueFrom": source} for name, source in references.items()),
    ]
