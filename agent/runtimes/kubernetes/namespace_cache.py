"""A cache of the namespace's workloads and pods, which notifies listeners of each change."""

import time
from collections.abc import Callable

import trio

from agent.runtimes.kubernetes.api import Api
from agent.runtimes.kubernetes.informer import Informer
from agent.runtimes.kubernetes.objects import Deployment, Key, Pod, StatefulSet, Workload

# Without an update for this long, an address that we know may have gone to another pod.
_STALE_AFTER = 300


class NamespaceCache:
    def __init__(self, api: Api) -> None:
        self.workloads: dict[Key, Workload] = {}
        self.listeners: dict[Key, Callable[[], None]] = {}  # told of a workload and its pods
        self.on_workload: Callable[[Key], None] = lambda key: None
        self._pods: dict[Key, dict[str, Pod]] = {}
        self._pod_informer = Informer(api, Pod, self._pod_changed)
        self._informers = (
            Informer(api, Deployment, self._workload_changed),
            Informer(api, StatefulSet, self._workload_changed),
            self._pod_informer,
        )

    async def start(self, nursery: trio.Nursery) -> None:
        for informer in self._informers:
            await informer.load()
        for informer in self._informers:
            nursery.start_soon(informer.follow)

    def pods_of(self, key: Key) -> dict[str, Pod]:
        """By uid, since a StatefulSet uses a name again."""
        return self._pods.get(key, {})

    def is_stale(self) -> bool:
        return time.monotonic() > self._pod_informer.updated_at + _STALE_AFTER

    def _workload_changed(self, old: Workload | None, new: Workload | None) -> None:
        workload = new or old
        assert workload
        if new:
            self.workloads[new.key] = new
        else:
            del self.workloads[workload.key]
        self.on_workload(workload.key)
        self._notify(workload.key)

    def _pod_changed(self, old: Pod | None, new: Pod | None) -> None:
        before, after = (pod.owner if pod else None for pod in (old, new))
        if old and before:
            del self._pods[before][old.metadata.uid]
            if not self._pods[before]:
                del self._pods[before]
        if new and after:
            self._pods.setdefault(after, {})[new.metadata.uid] = new
        for key in filter(None, {before, after}):
            self._notify(key)

    def _notify(self, key: Key) -> None:
        if listener := self.listeners.get(key):
            listener()
