"""The Kubernetes runtime: it offers workloads as functions, and runs deployed functions as pods."""

import time
from collections.abc import Collection, Iterable
from typing import NoReturn, Protocol

import trio

from agent.catalog.registry import Offer
from agent.dispatch.function import Function
from agent.dispatch.provisioner import Provisioner
from agent.errors import UserError
from agent.functions.model import DEFAULT_APP, fn_id
from agent.functions.spec import FunctionSpec
from agent.observability.log import about, log
from agent.runtimes.candidate import Candidate
from agent.runtimes.kubernetes.api import Api, ApiError
from agent.runtimes.kubernetes.candidate import PodCandidate
from agent.runtimes.kubernetes.credentials import find_credentials
from agent.runtimes.kubernetes.discovery import annotations_of, describe
from agent.runtimes.kubernetes.function_pods import EXPIRES, OWNER, owner_label
from agent.runtimes.kubernetes.namespace_cache import NamespaceCache
from agent.runtimes.kubernetes.objects import Deployment, Key, Workload
from agent.runtimes.kubernetes.provisioner import ClusterContext, PodProvisioner, workload_key
from agent.runtimes.local import LocalReplicas
from agent.runtimes.runtime import Runtime
from agent.tasks import Alarm

_SWEEP_INTERVAL = 1


class Leadership(Protocol):
    def leads(self) -> bool: ...

    def is_disconnected(self) -> bool: ...


class KubernetesRuntime(Runtime):
    shares_replicas = True

    def __init__(self, replicas: LocalReplicas, cluster: ClusterContext) -> None:
        super().__init__(replicas)
        self.namespace = cluster.api.namespace
        self._cluster = cluster
        self._offer: Offer = lambda specs, withdrawn: None
        self._catalog: dict[str, FunctionSpec] | None = None  # this and the rest are by function id
        self._found: dict[str, dict[Key, tuple[object, FunctionSpec]]] = {}  # each with what it was made from
        self._places: dict[str, Key | None] = {}  # None is this machine
        self._unpublished: dict[str, None] = {}
        self._alarm = Alarm()
        cluster.cache.on_workload = self._on_workload

    def can_scale(self) -> bool:
        return self._cluster.api.is_within_reach()

    def provisioner(self, function: Function) -> Provisioner:
        """Source has no image for a pod to run, so it runs beside the agent."""
        return (
            super().provisioner(function) if function.spec.source else PodProvisioner(function, self._cluster)
        )

    def candidate(self, spec: FunctionSpec, *, replacing: bool) -> Candidate:
        return (
            super().candidate(spec, replacing=replacing) if spec.source else PodCandidate(spec, self._cluster)
        )

    async def remove_deployed_image(self, tag: str) -> bool:
        """Nodes remove their own."""
        return True

    async def image_id(self, image: str) -> str:
        """Nodes pull images, and we have no way to ask a registry."""
        return ""

    def offering_to(self, offer: Offer) -> Offer:
        def take(specs: Iterable[FunctionSpec], withdrawn: Collection[str]) -> None:
            catalog = self._catalog = self._catalog or {}
            for function_id in withdrawn:
                catalog.pop(function_id, None)
            catalog |= (given := {spec.fn.id: spec for spec in specs})
            # After the workloads, so that no deploy in another app takes a workload's plain name.
            self._unpublished |= dict.fromkeys([*withdrawn, *given])
            self._publish()

        self._offer = offer
        return take

    async def publish_changes(self) -> NoReturn:
        while True:
            await self._alarm.wait()  # so that a burst of them is offered at once
            self._publish()

    async def sweep(self) -> NoReturn:
        """Delete the Deployments of functions that have left the catalog, and of forgotten candidates."""
        last_warning = ""
        while True:
            await trio.sleep(_SWEEP_INTERVAL)
            try:
                for orphan in self._orphans():
                    # The function may have been deployed again while we deleted another.
                    if self._cluster.leads() and orphan.key not in self._places.values():
                        await self._cluster.api.delete_deployment(orphan.metadata.name, orphan.metadata.uid)
            except UserError as error:
                if str(error) != last_warning and not (isinstance(error, ApiError) and error.is_outdated):
                    log.warning("a removed function's Deployment is not deleted yet: %s", error)
                last_warning = str(error)

    def _orphans(self) -> list[Workload]:
        if self._catalog is None or not self._cluster.leads():
            return []
        owner, wanted = owner_label(self._cluster.settings), set(self._places.values())
        return [
            workload
            for key, workload in self._cluster.cache.workloads.items()
            if key not in wanted
            and isinstance(workload, Deployment)
            and workload.metadata.labels.get(OWNER) == owner
            and not workload.metadata.deletion_timestamp
            and not _is_candidate(workload)
        ]

    def _on_workload(self, key: Key) -> None:
        workload, function_id = self._cluster.cache.workloads.get(key), fn_id(DEFAULT_APP, key.name)
        found = self._found.get(function_id, {})
        if workload is None or OWNER in workload.metadata.labels or not (given := annotations_of(workload)):
            if not found.pop(key, None):
                return
            if not found:
                del self._found[function_id]
        else:
            origin = given, [container.image for container in workload.spec.template.spec.containers]
            if key in found and found[key][0] == origin:
                return
            spec, warnings = describe(workload)
            for warning in warnings:
                log.warning("%s", warning, extra=about(spec.label))
            self._found[function_id] = found | {key: (origin, spec)}
        self._unpublished[function_id] = None
        self._alarm.ring()

    def _publish(self) -> None:
        if self._catalog is None:
            return
        specs, withdrawn = [], []
        for function_id in self._unpublished:
            spec = self._catalog.get(function_id)
            for key, (_, found) in sorted(self._found.get(function_id, {}).items()):
                if spec:
                    log.warning("the %s %s is not offered, since another function has its name", *key)
                spec = spec or found
            place = workload_key(spec) if spec and not spec.source else None
            if self._places.pop(function_id, place) != place or not spec:  # it needs a new provisioner
                withdrawn.append(function_id)
            if spec:
                self._places[function_id] = place
                specs.append(spec)
        self._unpublished = {}
        self._offer(specs, withdrawn)


def _is_candidate(workload: Workload) -> bool:
    expires = workload.metadata.annotations.get(EXPIRES, "")
    return expires.isdecimal() and time.time() < float(expires)


async def open_kubernetes(
    nursery: trio.Nursery, replicas: LocalReplicas, leadership: Leadership
) -> KubernetesRuntime:
    settings, leads = replicas.settings, leadership.leads
    credentials = await trio.to_thread.run_sync(find_credentials)
    api = Api(credentials, settings.namespace or credentials.namespace, leads)
    cache = NamespaceCache(api)
    runtime = KubernetesRuntime(
        replicas, ClusterContext(api, cache, settings, replicas.identities, leads, leadership.is_disconnected)
    )
    await cache.start(nursery)
    nursery.start_soon(runtime.publish_changes)
    nursery.start_soon(runtime.sweep)
    return runtime
