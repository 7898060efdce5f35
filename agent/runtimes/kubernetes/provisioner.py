"""A function's supply on a cluster. Every agent lends the ready pods, and the leader sets their number."""

from collections.abc import Callable
from dataclasses import dataclass

import trio

from agent.dispatch.call import Failed
from agent.dispatch.function import Function
from agent.dispatch.provisioner import Aim
from agent.errors import UserError
from agent.functions.spec import FunctionSpec
from agent.observability.log import about, log
from agent.replicas.identities import Insiders
from agent.runtimes.kubernetes.api import Api, ApiError
from agent.runtimes.kubernetes.function_pods import (
    DIGEST,
    OWNER,
    Json,
    deployment_for,
    deployment_name,
    owner_label,
)
from agent.runtimes.kubernetes.namespace_cache import View
from agent.runtimes.kubernetes.objects import Deployment, Key, Trouble, Workload
from agent.runtimes.kubernetes.pod_identities import KnownPods
from agent.runtimes.kubernetes.pod_instance import LentPod
from agent.runtimes.kubernetes.sizing import Load, Sizing
from agent.scaling.demand import PATIENCE, backoff
from agent.settings import Settings
from agent.tasks import Alarm

_TICK = 1
_BUSY_TICK = 0.1
_ECHO_TIMEOUT = 2
_SIDECAR_SLACK = 5
_USUAL_CONFLICTS = 4


@dataclass(frozen=True)
class Surroundings:
    api: Api
    view: View
    settings: Settings
    insiders: Insiders
    leads: Callable[[], bool]
    cut_off: Callable[[], bool]  # from the database, so that no leader hears of our calls


def workload_key(spec: FunctionSpec) -> Key:
    return Key(spec.workload, spec.fn.name) if spec.workload else Key("Deployment", deployment_name(spec))


class PodSupply:
    def __init__(self, function: Function, around: Surroundings) -> None:
        self._function = function
        self._pool = function.pool
        self._around = around
        self._key = workload_key(function.spec)
        self._lent: dict[str, LentPod] = {}
        self._known = KnownPods(around.insiders, around.view.is_stale)
        self._aim: Aim | None = None
        self._sizing: Sizing | None = None  # while this agent leads
        self._manifest: Json | None = None  # if the Deployment is ours to make
        self._unfit: Trouble | None = None  # why none can be made
        self._refusal: Trouble | None = None  # of the last write
        self._trouble: Trouble | None = None
        self._failures = 0
        self._asleep = self._closed = False
        self._pods_alarm, self._write_alarm = Alarm(), Alarm()
        self._pool.round_robin = function.shares_replicas = True
        self._pool.on_backlog = self._on_backlog
        around.view.listeners[self._key] = self._ring
        self.update(function.spec)
        self._keep_awake()

    @property
    def _workload(self) -> Workload | None:
        return self._around.view.workloads.get(self._key)

    @property
    def _rival(self) -> Trouble | None:
        """Two installations that both wrote it would undo each other's changes without end."""
        ours = owner_label(self._around.settings)
        if not self._workload or self._workload.metadata.labels.get(OWNER, ours) == ours:
            return None
        problem = f"the Deployment {self._key.name} was made by agents with another --service-url"
        return Trouble(f"{problem}. If they are gone, delete it.", True)

    @property
    def starting(self) -> int:
        return max(0, self._workload.spec.replicas - len(self._pool.members)) if self._workload else 0

    @property
    def failure(self) -> str | None:
        return self._trouble.message if self._trouble else None

    def aim_at(self, aim: Aim) -> None:
        if aim != self._aim:
            self._aim = aim
            self._ring()

    def update(self, spec: FunctionSpec) -> None:
        self._function.spec = spec
        self._manifest = self._unfit = self._refusal = None
        try:
            self._manifest = None if spec.workload else deployment_for(spec, self._around.settings)
        except UserError as error:
            self._unfit = Trouble(str(error), True)
        self._ring()

    def close(self) -> None:
        self._closed = True
        del self._around.view.listeners[self._key]
        self._known.update(self._function.spec, ())
        for lent in self._lent.values():
            lent.withdraw()
        self._pool.close("the function was removed")
        self._ring()

    async def run(self) -> None:
        async with trio.open_nursery() as nursery:
            nursery.start_soon(self._write_while_leading)  # apart, so that a slow server delays no pod
            while not self._closed:
                self._follow_pods(nursery)
                await self._pods_alarm.wait()

    def _ring(self) -> None:
        self._pods_alarm.ring()
        self._write_alarm.ring()

    def _on_backlog(self) -> None:
        self._write_alarm.ring_by(trio.current_time() + (PATIENCE if self._pool.members else 0))
        if self._trouble:
            self._pods_alarm.ring()

    def _keep_awake(self) -> None:
        """Whoever ran it until now may have had a call a moment ago."""
        if self._workload and self._workload.spec.replicas > self._function.spec.bounds.minimum:
            self._pool.touch()

    def _follow_pods(self, nursery: trio.Nursery) -> None:
        spec = self._function.spec
        pods = {uid: pod for uid, pod in self._around.view.pods_of(self._key).items() if not pod.finished}
        self._known.update(spec, pods.values())
        for uid in self._lent.keys() - pods.keys():
            self._lent.pop(uid).kill()
        for uid, pod in pods.items():
            if uid not in self._lent:
                self._lent[uid] = LentPod(pod, self._function, self._around.settings.limits)
                nursery.start_soon(self._lent[uid].run)
            self._lent[uid].update(pod)
        # A sidecar starts the run's clock itself, once another agent's call has made way.
        all_timed = all(pod.has_sidecar for pod in pods.values())
        self._pool.overtime = spec.clocks().wait + _SIDECAR_SLACK if all_timed else 0

        workload = self._workload
        troubles = [self._unfit, self._rival, self._refusal, workload.trouble if workload else None]
        found = list(filter(None, [*troubles, *(pod.trouble for pod in pods.values())]))
        coming = any(not (pod.trouble or pod.metadata.deletion_timestamp) for pod in pods.values())
        self._report(found[0] if found else None, coming)

    def _report(self, trouble: Trouble | None, pods_coming: bool) -> None:
        if trouble and trouble != self._trouble:
            log.error("%s", trouble.message, extra=about(self._function.spec.label))
        self._trouble = trouble
        self._pool.hindrance = self.failure or (self._aim.hindrance if self._aim else "")
        if trouble and trouble.hopeless and not pods_coming:
            # Queued calls would use up their tries on what may pass, as a registry's outage does.
            self._pool.fail_waiting(Failed(trouble.message), spare_queued=True)
            if self._pool.statistics().waiting:  # we are told only when a line forms
                self._pods_alarm.ring_by(trio.current_time() + _TICK)

    async def _write_while_leading(self) -> None:
        while not self._closed:
            self._write_alarm.ring_by(trio.current_time() + _TICK)
            if self._around.cut_off():
                self._sizing = None
                await self._wake_unled()
            elif self._rival or not self._around.leads():
                self._sizing = None
                self._note(None)
            elif self._aim is not None:
                await self._try_to_write()
            await self._write_alarm.wait()

    async def _wake_unled(self) -> None:
        """Without the others' calls we cannot tell how many are needed, but none is surely too few."""
        if (workload := self._workload) and not workload.spec.replicas and self._aim and self._aim.floor:
            try:
                await self._around.api.wake(workload.plural, self._key.name, self._aim.floor)
            except UserError as error:
                self._note(Trouble(str(error), hopeless=False))
            await trio.sleep(_TICK)

    async def _try_to_write(self) -> None:
        before = self._workload
        try:
            wrote = await self._write(before)
        except UserError as error:
            refusal = error if isinstance(error, ApiError) else ApiError(str(error))
            self._failures += 1
            if not refusal.is_outdated or self._failures > _USUAL_CONFLICTS:
                self._note(Trouble(str(refusal), hopeless=refusal.is_final))
            await trio.sleep(min(_BUSY_TICK + backoff(self._failures), 5))
            return
        self._failures = 0
        self._note(None)
        if wrote:  # the next decision must start from this one's result
            with trio.move_on_after(_ECHO_TIMEOUT):
                while _generation(self._workload) == _generation(before):
                    await self._write_alarm.wait()
            self._write_alarm.ring()

    def _note(self, refusal: Trouble | None) -> None:
        if refusal != self._refusal:
            self._refusal = refusal
            self._pods_alarm.ring()

    async def _write(self, workload: Workload | None) -> bool:
        """Make the next change that is due, and say if there was one."""
        api, manifest = self._around.api, self._manifest
        current = workload.spec.replicas if workload else 0
        count = self._count(current)
        if manifest and not (workload and _is_from(workload, manifest)):
            content = {**manifest, "spec": {**manifest["spec"], "replicas": count}}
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
        assert self._aim
        pods = self._around.view.pods_of(self._key).values()
        drains = any(pod.has_sidecar for pod in pods) if pods else not spec.speaks_http
        load = Load(
            here=pool.statistics(),
            elsewhere=pool.elsewhere,
            running=pool.running,
            capacity=1 if drains else spec.options.concurrency,
            shares=pool.shares,
            shares_per_pod=spec.slimfaas.number_parallel_request_per_pod,
            drains=drains,
        )
        if load.here.waiting or pool.elsewhere.waiting or current > self._aim.floor:
            self._write_alarm.ring_by(now + _BUSY_TICK)
        if self._asleep and current:  # an agent that has lost the database woke it, and cannot tell us why
            pool.touch()
            self._asleep = False
            return current
        count = self._sizing.count(now, current, self._aim, load, spec.bounds.surplus_timeout)
        self._asleep = not (current or count)
        return count


def _generation(workload: Workload | None) -> int | None:
    return workload.metadata.generation if workload else None


def _is_from(workload: Workload, manifest: Json) -> bool:
    return bool(workload.metadata.annotations.get(DIGEST) == manifest["metadata"]["annotations"][DIGEST])


def _over(workload: Workload, ours: Json) -> Json:
    """What others have noted on it stays."""
    theirs = workload.metadata
    return {
        "name": theirs.name,
        "resourceVersion": theirs.resource_version,
        "labels": theirs.labels | ours["labels"],
        "annotations": theirs.annotations | ours["annotations"],
    }
