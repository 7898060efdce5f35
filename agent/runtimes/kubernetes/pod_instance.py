"""One pod, which is in its function's pool whenever it is ready."""

from contextlib import suppress

import trio

from agent.dispatch.call import CallError
from agent.dispatch.function import Function
from agent.replicas import sidecar_wire
from agent.replicas.sidecar import SidecarReplica, sidecar_capacity
from agent.replicas.web import WebReplica
from agent.runtimes.kubernetes.objects import Pod
from agent.settings import Limits
from agent.tasks import Alarm, in_background

_DEFAULT_PORT = 80
_RETRY_DELAY = 0.25


class PodInstance:
    """The `Instance` behind its replicas. It has ended only once the pod has, and not when it is unready."""

    ending = "lost its pod"

    def __init__(self, pod: Pod, function: Function, limits: Limits) -> None:
        self.name = pod.metadata.name
        self.owner = pod.owner
        self.ended = trio.Event()
        self._pod = pod
        self._function = function
        self._limits = limits
        self._wanted = True
        self._outdated = False
        self._replica: WebReplica | None = None
        self._waiting = trio.CancelScope()
        self._alarm = Alarm()

    def update(self, pod: Pod, *, outdated: bool) -> None:
        self._outdated = outdated
        moved, self._pod = pod.status.ip != self._pod.status.ip, pod
        if moved or outdated or not pod.ready:
            self._retire()
        self._alarm.ring()

    def withdraw(self) -> None:
        """Its running calls go on."""
        self._wanted = False
        self._retire()
        self._alarm.ring()

    def kill(self) -> None:
        self.ended.set()
        self.withdraw()

    async def run(self) -> None:
        # The kubelet's word is enough, if it has asked the pod and we have not found it wrong.
        proven = any(container.readiness_probe for container in self._pod.spec.containers)
        async with trio.open_nursery() as nursery:
            while self._wanted:
                if self._pod.ready and not self._outdated and self._replica is None:
                    self._replica, self._waiting = self._new_replica(), trio.CancelScope()
                    nursery.start_soon(self._serve, self._replica, self._waiting, proven)
                    proven = False
                await self._alarm.wait()

    def _retire(self) -> None:
        self._waiting.cancel()
        pool, replica, self._replica = self._function.pool, self._replica, None
        for member in [member for member in pool.members if member.replica is replica]:
            pool.retire(member)

    def _new_replica(self) -> WebReplica:
        pod, spec, max_head = self._pod, self._function.spec, self._limits.max_head
        if pod.has_sidecar:
            address = (pod.status.ip, sidecar_wire.CALL_PORT)
            return SidecarReplica(self, address, self._function, max_head, sidecar_capacity(spec))
        return WebReplica(self, (pod.status.ip, self._port or _DEFAULT_PORT), spec.concurrency, max_head)

    @property
    def _port(self) -> int | None:
        """In a pod that we made, the setting is there already, as it was when the pod began."""
        spec = self._function.spec
        return (spec.options.port if spec.workload else None) or self._pod.port

    async def _serve(self, replica: WebReplica, waiting: trio.CancelScope, proven: bool) -> None:
        with waiting:
            if not proven:
                await self._wait_listening(replica)
        if self._replica is not replica:
            return
        async with in_background(replica.maintain):
            await self._function.pool.serve(replica)
        await trio.sleep(_RETRY_DELAY)
        if self._replica is replica:  # it was lost, though the cluster still takes it for ready
            self._replica = None
            self._alarm.ring()

    async def _wait_listening(self, replica: WebReplica) -> None:
        """In the end it joins the pool regardless: a database that others depend on may be closed to us."""
        seconds = self._limits.start_timeout
        with suppress(CallError):
            if self._pod.has_sidecar:
                address = (self._pod.status.ip, sidecar_wire.PROBE_PORT)
                await WebReplica(self, address, 1, self._limits.max_head).wait_ready("/ready", seconds)
            elif self._port:
                await replica.wait_ready(None, seconds)
