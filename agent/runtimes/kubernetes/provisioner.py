"""Scaling a workload. Every agent adds its ready pods to the pool, and the leader sets their number."""

from collections.abc import Callable
from dataclasses import dataclass

import trio

from agent.dispatch.call import Failed
from agent.dispatch.function import Function
from agent.dispatch.provisioner import ScaleTarget
from agent.errors import UserError
from agent.functions.spec import FunctionSpec
from agent.observability.log import about, log
from agent.replicas.identities import ReplicaIdentities
from agent.replicas.sidecar import sidecar_capacity
from agent.runtimes.kubernetes.api import Api, ApiError
from agent.runtimes.kubernetes.function_pods import (
    DIGEST,
    OWNER,
    VERSION,
    Json,
    candidate_name,
    deployment_for,
    deployment_name,
    owner_label,
    secret_for,
    version_of,
)
from agent.runtimes.kubernetes.namespace_cache import NamespaceCache
from agent.runtimes.kubernetes.objects import Deployment, Key, Problem, Workload
from agent.runtimes.kubernetes.pod_identities import PodIdentities
from agent.runtimes.kubernetes.pod_instance import PodInstance
from agent.runtimes.kubernetes.sizing import Load, Sizing
from agent.runtimes.unused_settings import warn_of_unused
from agent.scaling.demand import SCALE_UP_DELAY, backoff
from agent.settings import Settings
from agent.tasks import Alarm

_TICK = 1
_BUSY_TICK = 0.1
_ECHO_TIMEOUT = 2
_SIDECAR_SLACK = 5
_USUAL_CONFLICTS = 4


@dataclass(frozen=True)
class ClusterContext:
    api: Api
    cache: NamespaceCache
    settings: Settings
    identities: ReplicaIdentities
    leads: Callable[[], bool]
    is_disconnected: Callable[[], bool]  # from the database, so that no leader hears of our calls


def workload_key(spec: FunctionSpec) -> Key:
    return Key(spec.workload, spec.fn.name) if spec.workload else Key("Deployment", deployment_name(spec))


class PodProvisioner:
    def __init__(self, function: Function, cluster: ClusterContext) -> None:
        self._function = function
        self._pool = function.pool
        self._cluster = cluster
        self._key = workload_key(function.spec)
        self._pods: dict[str, PodInstance] = {}
        self._identities_of_pods = PodIdentities(cluster.identities, cluster.cache.is_stale)
        self._target: ScaleTarget | None = None
        self._sizing: Sizing | None = None  # while this agent leads
        self._manifest: Json | None = None  # if the Deployment is ours to make
        self._secret: Json | None = None
        self._version = ""  # of the pods that it asks for
        self._candidate: Key | None = None  # the Deployment of the pod that a deploy's check may have left
        self._invalid: Problem | None = None  # why none can be made
        self._refusal: Problem | None = None  # of the last write
        self._problem: Problem | None = None
        self._failures = 0
        self._asleep = self._closed = False
        self._pods_alarm, self._write_alarm = Alarm(), Alarm()
        self._pool.round_robin = function.shares_replicas = True
        self._pool.on_backlog = self._on_backlog
        cluster.cache.listeners[self._key] = self._ring
        self.update(function.spec)
        self._keep_awake()

    @property
    def _workload(self) -> Workload | None:
        return self._cluster.cache.workloads.get(self._key)

    @property
    def _other_owner(self) -> Problem | None:
        """Two installations that both wrote it would undo each other's changes without end."""
        ours = owner_label(self._cluster.settings)
        if not self._workload or self._workload.metadata.labels.get(OWNER, ours) == ours:
            return None
        problem = f"the Deployment {self._key.name} was made by agents with another --service-url"
        return Problem(f"{problem}. If they are gone, delete it.", True)

    @property
    def starting(self) -> int:
        return max(0, self._workload.spec.replicas - len(self._pool.members)) if self._workload else 0

    @property
    def failure(self) -> str | None:
        return self._problem.message if self._problem else None

    def scale_to(self, target: ScaleTarget) -> None:
        if target != self._target:
            self._target = target
            self._ring()

    def update(self, spec: FunctionSpec) -> None:
        self._function.spec = spec
        self._manifest = self._invalid = self._refusal = None
        self._forget_candidate()
        warn_of_unused(spec, ("pause", "standby", "networks"), "a pod")
        if not spec.workload:
            try:
                manifest = deployment_for(spec, self._cluster.settings)
                self._manifest, self._secret = manifest, secret_for(spec, manifest)
                self._version = version_of(spec, self._cluster.settings)
                self._candidate = Key("Deployment", candidate_name(spec, self._version))
                self._cluster.cache.listeners[self._candidate] = self._ring
            except UserError as error:
                self._invalid = Problem(str(error), True)
        self._ring()

    def close(self) -> None:
        self._closed = True
        self._forget_candidate()
        del self._cluster.cache.listeners[self._key]
        self._identities_of_pods.update(self._function.spec, ())
        for instance in self._pods.values():
            instance.withdraw()
        self._pool.close("the function was removed")
        self._ring()

    async def run(self) -> None:
        async with trio.open_nursery() as nursery:
            nursery.start_soon(self._write_while_leading)  # apart, so that a slow server delays no pod
            while not self._closed:
                self._follow_pods(nursery)
                await self._pods_alarm.wait()

    def _forget_candidate(self) -> None:
        if self._candidate:
            del self._cluster.cache.listeners[self._candidate]
        self._candidate, self._version = None, ""

    def _ring(self) -> None:
        self._pods_alarm.ring()
        self._write_alarm.ring()

    def _on_backlog(self) -> None:
        self._write_alarm.ring_by(trio.current_time() + (SCALE_UP_DELAY if self._pool.members else 0))
        if self._problem:
            self._pods_alarm.ring()

    def _keep_awake(self) -> None:
        """Whoever ran it until now may have had a call a moment ago."""
        if self._workload and self._workload.spec.replicas > self._function.spec.bounds.minimum:
            self._pool.touch()

    def _follow_pods(self, nursery: trio.Nursery) -> None:
        spec, cache = self._function.spec, self._cluster.cache
        pods = cache.pods_of(self._key) | (cache.pods_of(self._candidate) if self._candidate else {})
        pods = {uid: pod for uid, pod in pods.items() if not pod.finished}
        newest = {uid for uid, pod in pods.items() if pod.metadata.annotations.get(VERSION) == self._version}
        has_switched = any(pods[uid].ready for uid in newest)
        self._identities_of_pods.update(spec, pods.values())
        for uid in self._pods.keys() - pods.keys():
            if (instance := self._pods.pop(uid)).owner in (self._key, self._candidate):
                instance.kill()
            else:  # an earlier candidate, which may still be running a call
                instance.withdraw()
        for uid, pod in pods.items():
            if uid not in self._pods:
                self._pods[uid] = PodInstance(pod, self._function, self._cluster.settings.limits)
                nursery.start_soon(self._pods[uid].run)
            self._pods[uid].update(pod, outdated=has_switched and uid not in newest)
        # A sidecar starts the run's clock itself, once another agent's call has made way.
        all_timed = all(pod.has_sidecar for pod in pods.values())
        self._pool.extra_run_time = spec.clocks().wait + _SIDECAR_SLACK if all_timed else 0

        workload = self._workload
        problems = [self._invalid, self._other_owner, self._refusal, workload.problem if workload else None]
        found = list(filter(None, [*problems, *(pod.problem for pod in pods.values())]))
        coming = any(not (pod.problem or pod.metadata.deletion_timestamp) for pod in pods.values())
        self._report(found[0] if found else None, coming)

    def _report(self, problem: Problem | None, pods_coming: bool) -> None:
        if problem and problem != self._problem:
            log.error("%s", problem.message, extra=about(self._function.spec.label))
        self._problem = problem
        self._pool.wait_reason = self.failure or (self._target.wait_reason if self._target else "")
        if problem and problem.permanent and not pods_coming:
            # Queued calls would use up their tries on what may pass, as a registry's outage does.
            self._pool.fail_waiting(Failed(problem.message), spare_queued=True)
            if self._pool.statistics().waiting:  # we are told only when calls begin to wait
                self._pods_alarm.ring_by(trio.current_time() + _TICK)

    async def _write_while_leading(self) -> None:
        while not self._closed:
            self._write_alarm.ring_by(trio.current_time() + _TICK)
            if self._cluster.is_disconnected():
                self._sizing = None
                await self._wake_without_leader()
            elif self._other_owner or not self._cluster.leads():
                self._sizing = None
                self._set_refusal(None)
            elif self._target is not None:
                await self._try_to_write()
            await self._write_alarm.wait()

    async def _wake_without_leader(self) -> None:
        """Without the others' calls we cannot tell how many are needed, but none is surely too few."""
        if (
            (workload := self._workload)
            and not workload.spec.replicas
            and self._target
            and self._target.floor
        ):
            try:
                await self._cluster.api.for_any_agent().scale(
                    workload.plural, self._key.name, self._target.floor
                )
            except UserError as error:
                self._set_refusal(Problem(str(error), permanent=False))
            await trio.sleep(_TICK)

    async def _try_to_write(self) -> None:
        before = self._workload
        try:
            wrote = await self._write(before)
        except UserError as error:
            refusal = error if isinstance(error, ApiError) else ApiError(str(error))
            self._failures += 1
            if not refusal.is_outdated or self._failures > _USUAL_CONFLICTS:
                self._set_refusal(Problem(str(refusal), permanent=refusal.is_final))
            await trio.sleep(min(_BUSY_TICK + backoff(self._failures), 5))
            return
        self._failures = 0
        self._set_refusal(None)
        if wrote:  # the next decision must start from this one's result
            with trio.move_on_after(_ECHO_TIMEOUT):
                while _generation(self._workload) == _generation(before):
                    await self._write_alarm.wait()
            self._write_alarm.ring()

    def _set_refusal(self, refusal: Problem | None) -> None:
        if refusal != self._refusal:
            self._refusal = refusal
            self._pods_alarm.ring()

    async def _write(self, workload: Workload | None) -> bool:
        """Make the next change that is due, and say if there was one."""
        api, manifest = self._cluster.api, self._manifest
        current = workload.spec.replicas if workload else 0
        count = self._count(current)
        if manifest and not (workload and _is_from(workload, manifest)):
            content = {**manifest, "spec": {**manifest["spec"], "replicas": count}}
            if self._secret:
                await api.put_secret(self._secret)
            if workload is None:
                await api.create(Deployment.plural, content)
            else:
                content["metadata"] = _over(workload, manifest["metadata"])
                try:
                    await api.replace(Deployment.plural, self._key.name, content)
                except ApiError as error:
                    # The version that it has goes on serving, and must still be scaled.
                    if error.is_final and count != current:
                        await api.scale(Deployment.plural, self._key.name, count)
                    raise
        elif workload and count != current:
            await api.scale(workload.plural, self._key.name, count)
            log.debug("asked for %d pods", count, extra=about(self._function.spec.label))
        else:
            return False
        return True

    def _count(self, current: int) -> int:
        now, spec, pool = trio.current_time(), self._function.spec, self._pool
        if self._sizing is None:
            scale = spec.slimfaas.scale
            window = scale.behavior.scale_down.stabilization_window_seconds if scale.triggers else 0
            self._sizing, self._asleep = Sizing(now, current, hold=window), False
            self._keep_awake()
        assert self._target
        pods = self._cluster.cache.pods_of(self._key).values()
        drains = any(pod.has_sidecar for pod in pods) if pods else not spec.speaks_http
        load = Load(
            here=pool.statistics(),
            peer_load=pool.peer_load,
            running=pool.running,
            capacity=sidecar_capacity(spec) if drains else spec.concurrency,
            shares=pool.shares,
            shares_per_pod=spec.slimfaas.number_parallel_request_per_pod,
            drains=drains,
        )
        if load.here.waiting or pool.peer_load.waiting or current > self._target.floor:
            self._write_alarm.ring_by(now + _BUSY_TICK)
        if self._asleep and current:  # an agent that has lost the database woke it, and cannot tell us why
            pool.touch()
            self._asleep = False
            return current
        count = self._sizing.count(now, current, self._target, load, spec.bounds.surplus_timeout)
        self._asleep = not (current or count)
        return count


def _generation(workload: Workload | None) -> int | None:
    return workload.metadata.generation if workload else None


def _is_from(workload: Workload, manifest: Json) -> bool:
    return bool(workload.metadata.annotations.get(DIGEST) == manifest["metadata"]["annotations"][DIGEST])


def _over(workload: Workload, ours: Json) -> Json:
    """Others' labels and annotations stay."""
    theirs = workload.metadata
    return {
        "name": theirs.name,
        "resourceVersion": theirs.resource_version,
        "labels": theirs.labels | ours["labels"],
        "annotations": theirs.annotations | ours["annotations"],
    }
