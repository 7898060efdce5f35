"""A candidate that is a pod, in a Deployment of its own.

Every agent's provisioner looks for that Deployment by its name, so the pod takes calls as soon as its
revision is stored. It leaves once the function's own Deployment has a pod like it.
"""

import time
from contextlib import suppress

import trio

from agent.dispatch.call import Failed, TimedOut
from agent.errors import UserError
from agent.functions.spec import FunctionSpec
from agent.replicas import sidecar_wire
from agent.replicas.fn import ONE_CALL_ONLY
from agent.runtimes.candidate import Candidate
from agent.runtimes.kubernetes.api import ApiError
from agent.runtimes.kubernetes.function_pods import VERSION, Json, candidate_for, secret_for, version_of
from agent.runtimes.kubernetes.objects import ContainerStatus, Deployment, Key, Pod
from agent.runtimes.kubernetes.provisioner import ClusterContext, workload_key

_POLL = 0.05
_ECHO_TIMEOUT = 2
_LOG_INTERVAL = 1
_HANDOVER = 2  # every agent needs a moment to see the pod that takes this one's place


class PodCandidate(Candidate):
    is_shared = True

    def __init__(self, spec: FunctionSpec, cluster: ClusterContext) -> None:
        super().__init__(spec)
        self._cluster = cluster
        self._api = cluster.api.for_any_agent()
        self._version = ""
        self._read_log_at = 0.0
        limits = cluster.settings.limits
        self._load_time = max(limits.start_timeout, spec.clocks().wait if spec.speaks_http else 0)
        self._start_time = limits.prepare_timeout + self._load_time

    async def run(self, task_status: trio.TaskStatus[None]) -> None:
        own = workload_key(self.spec)
        try:
            self._version = version_of(self.spec, self._cluster.settings)
            manifest = candidate_for(self.spec, self._cluster.settings, time.time() + 2 * self._start_time)
            secret = secret_for(self.spec, manifest)
        except UserError as error:
            raise Failed(str(error)) from error
        if self.spec.options.volumes:
            self._report("no pod is started for the check, since two might not share its volumes")
        if self.spec.options.volumes or self._is_ready_in(own):
            task_status.started()
            return
        key = Key("Deployment", manifest["metadata"]["name"])
        try:
            await self._wait_ready(key, manifest, secret)
            task_status.started()
            await self._settled.wait()
            with trio.move_on_after(self._start_time):
                while key in self._cluster.cache.listeners and not self._is_ready_in(own):  # noqa: ASYNC110
                    await trio.sleep(_POLL)
            await trio.sleep(_HANDOVER if self._taken else 0)
        finally:
            with trio.move_on_after(_ECHO_TIMEOUT, shield=True), suppress(UserError):  # or else it expires
                await self._api.delete_deployment(key.name)

    async def _wait_ready(self, key: Key, manifest: Json, secret: Json | None) -> None:
        self._report("starting a pod")
        cache, began = self._cluster.cache, trio.current_time()
        create_at, waiting_for = began, "Kubernetes has not started it"
        with trio.move_on_after(self._start_time) as clock:
            while not (self._is_ready_in(key) or self._is_ready_in(workload_key(self.spec))):
                if (workload := cache.workloads.get(key)) and workload.problem:
                    raise Failed(workload.problem.message)
                if not workload and trio.current_time() >= create_at:  # an earlier one may have been leaving
                    await self._create(manifest, secret)
                    create_at = trio.current_time() + _ECHO_TIMEOUT
                for pod in [
                    pod for pod in cache.pods_of(key).values() if not pod.metadata.deletion_timestamp
                ]:
                    await self._raise_if_failed(pod)
                    if pod.problem and pod.problem.message != waiting_for:
                        self._report(waiting_for := pod.problem.message)
                    if (statuses := pod.status.container_statuses) and all(
                        c.state.running is not None for c in statuses
                    ):
                        await self._raise_if_one_call_only(pod)
                        waiting_for = "it runs, but is not ready"
                        clock.deadline = min(clock.deadline, trio.current_time() + self._load_time)
                await trio.sleep(_POLL)
            return
        raise TimedOut(f"its pod was not ready within {trio.current_time() - began:.0f} s: {waiting_for}")

    async def _create(self, manifest: Json, secret: Json | None) -> None:
        try:
            if secret:
                await self._api.put_secret(secret)
            await self._api.create(Deployment.plural, manifest)
        except UserError as error:
            if not (isinstance(error, ApiError) and error.status == 409):
                raise Failed(str(error)) from error

    async def _raise_if_failed(self, pod: Pod) -> None:
        for container in pod.status.container_statuses:
            if container.restart_count or container.state.terminated is not None:
                await self._report_output(pod, container)
                raise Failed(f"the container {container.name} of its pod ended before it was ready")
        if pod.problem and pod.problem.permanent:
            raise Failed(pod.problem.message)

    async def _raise_if_one_call_only(self, pod: Pod) -> None:
        """Only the sidecar learns that, and the pod would merely stay unready."""
        if self.spec.is_concurrent_fdk and trio.current_time() >= self._read_log_at:
            self._read_log_at = trio.current_time() + _LOG_INTERVAL
            output = ""
            with suppress(UserError):
                output = await self._api.log(pod.metadata.name, sidecar_wire.CONTAINER, previous=False)
            if ONE_CALL_ONLY in output:
                raise Failed(ONE_CALL_ONLY)

    async def _report_output(self, pod: Pod, container: ContainerStatus) -> None:
        try:
            output = await self._api.log(
                pod.metadata.name, container.name, previous=container.state.terminated is None
            )
        except UserError as error:
            output = f"its output cannot be read: {error}"
        for line in output.splitlines():
            self._report(line)

    def _is_ready_in(self, key: Key) -> bool:
        pods = self._cluster.cache.pods_of(key).values()
        return any(pod.ready and pod.metadata.annotations.get(VERSION) == self._version for pod in pods)
