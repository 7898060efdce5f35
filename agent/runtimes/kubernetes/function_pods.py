"""The Deployment that runs a function from the catalog, and the Secret that it may need. No I/O."""

import base64
import hashlib
import math
import re
from pathlib import PurePosixPath
from typing import Any

import msgspec

from agent.builds.bundled_fdk import with_import_path
from agent.builds.dockerfile import IMPORT_PATH, web_port
from agent.errors import UserError
from agent.functions.options import SOCKET_MOUNT, Secret
from agent.functions.spec import FunctionSpec
from agent.replicas import sidecar_wire
from agent.replicas.fn import LISTEN_DEADLINE
from agent.replicas.fn_socket import SOCKET_NAME
from agent.runtimes.docker.confinement import USER_ID
from agent.runtimes.kubernetes.discovery import TRUST
from agent.runtimes.launch import STOP_GRACE
from agent.runtimes.secrets import stored_secret
from agent.settings import Settings
from fdk.wire import EXTENSIONS_VARIABLE, URL_VARIABLE

Json = dict[str, Any]

OWNER = "slimfn/owner"  # a label: which installation made it, and so may delete it
DIGEST = "slimfn/digest"  # the server fills in defaults, so what it holds cannot be compared with ours
VERSION = "slimfn/version"  # on a pod: the same for all that run alike
EXPIRES = "slimfn/expires"  # on a candidate's Deployment: the Unix time from which any leader deletes it
PUSHED = "slimfn.deploy/push"  # the first release's deploys have this, which differs for each push

CONFINED: Json = {
    "runAsUser": USER_ID,
    "runAsGroup": USER_ID,
    "runAsNonRoot": True,
    "readOnlyRootFilesystem": True,
    "allowPrivilegeEscalation": False,
    "capabilities": {"drop": ["ALL"]},
    "seccompProfile": {"type": "RuntimeDefault"},
}
POD_ADDRESS: Json = {"fieldRef": {"fieldPath": "status.podIP"}}

_SOCKET_VOLUME = {"name": "socket", "mountPath": SOCKET_MOUNT}


def deployment_name(spec: FunctionSpec) -> str:
    """Functions' names may differ in letter case alone, so a part of the id tells them apart."""
    words = re.sub("[^a-z0-9]+", "-", spec.label.lower())[:32].strip("-")
    return "-".join(filter(None, ("fn", words, spec.fn.id[-8:].lower())))


def owner_label(settings: Settings) -> str:
    """So that an agent on a laptop does not clear away the functions of those in the cluster."""
    return _digest(settings.service_url)


def version_of(spec: FunctionSpec, settings: Settings) -> str:
    """Raises `UserError` for a function that cannot run in a pod."""
    secrets = {name: value.version for name, value in spec.stored_secrets.items()}
    return _digest([_pod(spec, settings, ""), _pod_annotations(spec), secrets])


def candidate_name(spec: FunctionSpec, version: str) -> str:
    return f"{deployment_name(spec)}-{version[:8]}"


def deployment_for(spec: FunctionSpec, settings: Settings) -> Json:
    """With no count of replicas."""
    return _deployment(spec, settings, deployment_name(spec), {"slimfn/function": spec.fn.id})


def candidate_for(spec: FunctionSpec, settings: Settings, expires: float) -> Json:
    """One pod like the function's, apart from them until it has shown that it loads."""
    name = candidate_name(spec, version_of(spec, settings))
    deployment = _deployment(spec, settings, name, {"slimfn/candidate": name})
    deployment["metadata"]["annotations"][EXPIRES] = str(math.ceil(expires))
    deployment["spec"]["replicas"] = 1
    return deployment


def secret_for(spec: FunctionSpec, deployment: Json) -> Json | None:
    """The function's stored secrets. It has the name of its Deployment."""
    names = [name for name, secret in spec.options.secrets.items() if secret.by_name]
    data = {name: base64.b64encode(stored_secret(spec, name).encode()).decode() for name in names}
    metadata = {key: deployment["metadata"][key] for key in ("name", "labels")}
    return {"apiVersion": "v1", "kind": "Secret", "metadata": metadata, "data": data} if data else None


def _deployment(spec: FunctionSpec, settings: Settings, name: str, selector: Json) -> Json:
    labels = {
        **selector,
        "app.kubernetes.io/name": deployment_name(spec),
        "app.kubernetes.io/managed-by": "slimfn",
    }
    # Old pods get no calls once a new one is ready, so all the new ones start at once.
    rolling = {"type": "RollingUpdate", "rollingUpdate": {"maxSurge": "100%", "maxUnavailable": "25%"}}
    body = {
        "selector": {"matchLabels": selector},
        "revisionHistoryLimit": 1,
        # A new pod on another node could wait for ever for a volume that the old one holds.
        "strategy": {"type": "Recreate"} if spec.options.volumes else rolling,
        "template": {
            "metadata": {
                "labels": labels,
                "annotations": _pod_annotations(spec) | {VERSION: version_of(spec, settings)},
            },
            "spec": _pod(spec, settings, name),
        },
    }
    owner = owner_label(settings)
    metadata = {
        "name": name,
        "labels": {**labels, OWNER: owner},
        "annotations": {DIGEST: _digest([body, owner])},
    }
    return {"apiVersion": "apps/v1", "kind": "Deployment", "metadata": metadata, "spec": body}


def _pod_annotations(spec: FunctionSpec) -> Json:
    pushed = {PUSHED: str(spec.fn.annotations[PUSHED])} if PUSHED in spec.fn.annotations else {}
    return {TRUST: spec.slimfaas.default_trust, **pushed}


def _pod(spec: FunctionSpec, settings: Settings, own_secret: str) -> Json:
    function = _function(spec, settings, own_secret)
    volumes: list[Json] = [
        {"name": "tmp", "emptyDir": {"medium": "Memory", "sizeLimit": f"{spec.tmp_size}Mi"}},
        {"name": "shm", "emptyDir": {"medium": "Memory", "sizeLimit": f"{spec.fn.memory}Mi"}},
    ]
    claims: dict[str, str] = {}
    for volume in spec.options.volumes:
        claim, path, *mode = volume.split(":")
        if claim.startswith("/"):
            raise UserError(f"a pod cannot mount the folder {claim}. Name a PersistentVolumeClaim instead.")
        name = claims.setdefault(claim, f"volume-{len(claims)}")
        function["volumeMounts"].append({"name": name, "mountPath": path, "readOnly": mode == ["ro"]})
    volumes += [
        {"name": name, "persistentVolumeClaim": {"claimName": claim}} for claim, name in claims.items()
    ]

    routes = spec.slimfaas.configuration
    runs = (
        spec.clocks(route).run
        for route in (None, routes.default_sync, routes.default_async, routes.default_publish)
    )
    drain = math.ceil(max(runs)) + 5
    containers = [function]
    if spec.speaks_http:
        port = web_port(spec)
        page = spec.options.ready_path
        check = {"httpGet": {"path": page, "port": port}} if page else {"tcpSocket": {"port": port}}
        function |= {"ports": [{"containerPort": port}], "readinessProbe": {**check, "periodSeconds": 1}}
    else:
        volumes.append({"name": "socket", "emptyDir": {"sizeLimit": "1Mi"}})
        function["volumeMounts"].append(dict(_SOCKET_VOLUME))
        function |= _supervision(settings)
        containers.insert(0, _sidecar(spec, settings, drain))  # they are started in order
    return {
        "containers": containers,
        "volumes": volumes,
        "terminationGracePeriodSeconds": drain + STOP_GRACE,
        "automountServiceAccountToken": False,
        "enableServiceLinks": False,  # a Service named slimfn would set SLIMFN_PORT
        **({"securityContext": {"fsGroup": USER_ID}} if claims and spec.options.hardened else {}),
    }


def _function(spec: FunctionSpec, settings: Settings, own_secret: str) -> Json:
    variables = {"PYTHONUNBUFFERED": "1", **spec.environment()}
    if "PYTHONPATH" in variables:  # it would replace the one that leads to our FDK
        variables = with_import_path(variables, IMPORT_PATH)
    if settings.service_url:
        variables[URL_VARIABLE] = settings.service_url
    if spec.speaks_http:
        variables |= {"HOST": "0.0.0.0", "PORT": str(web_port(spec))}
    else:
        variables |= {"FN_LISTENER": f"unix:{SOCKET_MOUNT}/{SOCKET_NAME}", EXTENSIONS_VARIABLE: "1"}
    secrets = spec.options.secrets
    env: list[Json] = [
        {"name": name, "value": _literal(value)}
        for name, value in sorted(variables.items())
        if name not in secrets
    ]
    env += [
        {"name": name, "valueFrom": _from_secret(name, secret, own_secret)}
        for name, secret in sorted(secrets.items())
    ]
    cpus = {"cpu": f"{round(spec.options.cpus * 1000)}m"} if spec.options.cpus else {}
    return {
        "name": "function",
        "image": spec.fn.image_id if "@" in spec.fn.image_id else spec.fn.image,  # no node can pull an id
        **({"imagePullPolicy": "Always"} if PUSHED in spec.fn.annotations else {}),
        "env": env,
        "resources": {"limits": {"memory": f"{spec.fn.memory}Mi", **cpus}},
        "volumeMounts": [{"name": "tmp", "mountPath": "/tmp"}, {"name": "shm", "mountPath": "/dev/shm"}],
        **({"securityContext": CONFINED} if spec.options.hardened else {}),
    }


def _supervision(settings: Settings) -> Json:
    """The function's probes ask the sidecar, so the kubelet restarts the one when the other says so."""
    alive = {
        **_ask("/alive"),
        "periodSeconds": 1,
        "timeoutSeconds": 5,
        "terminationGracePeriodSeconds": STOP_GRACE,
    }
    return {
        "startupProbe": {
            **alive,
            "failureThreshold": math.ceil(settings.limits.start_timeout) + LISTEN_DEADLINE,
        },
        "livenessProbe": {**alive, "failureThreshold": 2},
        "lifecycle": {"preStop": _ask("/drained")},  # or both would get SIGTERM at once
    }


def _sidecar(spec: FunctionSpec, settings: Settings, drain: int) -> Json:
    if not settings.sidecar_image:
        raise UserError("an Fn image needs a sidecar in its pod. Start the agent with --sidecar-image.")
    options = {
        "name": _literal(spec.label),
        "socket-dir": SOCKET_MOUNT,
        "timeout": spec.clocks().run,
        "start-timeout": settings.limits.start_timeout,
        "drain-timeout": drain,
        "max-body": settings.limits.max_body,
        "max-head": 2 * settings.limits.max_head,  # the agent adds to what it let in
        **({"concurrency": spec.concurrency} if spec.is_concurrent_fdk else {}),
    }
    return {
        "name": sidecar_wire.CONTAINER,
        "image": settings.sidecar_image,
        "command": ["slimfn", "sidecar", *(f"--{name}={value}" for name, value in options.items())],
        "env": [{"name": "SLIMFN_HOST", "valueFrom": POD_ADDRESS}],
        "ports": [{"name": "http", "containerPort": sidecar_wire.CALL_PORT}],
        "readinessProbe": {**_ask("/ready"), "periodSeconds": 1, "timeoutSeconds": 5, "failureThreshold": 1},
        "resources": {"requests": {"cpu": "20m", "memory": "48Mi"}, "limits": {"memory": "128Mi"}},
        "volumeMounts": [dict(_SOCKET_VOLUME)],
        "securityContext": CONFINED,
    }


def _from_secret(name: str, secret: Secret, own_secret: str) -> Json:
    """One of the cluster's own is given by the path at which a pod would have it."""
    if secret.by_name:
        return {"secretKeyRef": {"name": own_secret, "key": name}}
    parts = PurePosixPath(secret.file).parts
    if len(parts) != 5 or parts[:3] != ("/", "run", "secrets"):
        raise UserError(
            f"on Kubernetes, give the secret {name} by name, or as {{file: /run/secrets/SECRET/KEY}}"
        )
    return {"secretKeyRef": {"name": parts[3], "key": parts[4]}}


def _ask(path: str) -> Json:
    return {"httpGet": {"path": path, "port": sidecar_wire.PROBE_PORT}}


def _literal(text: str) -> str:
    """The kubelet expands $(NAME), and makes one $ of two."""
    return text.replace("$", "$$")


def _digest(value: object) -> str:
    return hashlib.sha256(msgspec.json.encode(value, order="sorted")).hexdigest()[:20]
