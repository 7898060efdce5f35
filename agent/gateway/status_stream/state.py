"""The `state` event: all functions with their settings, in SlimFaas's shape."""

from typing import Any

import msgspec
import trio

from agent.catalog.registry import Registry
from agent.dispatch.function import Function
from agent.dispatch.replica import Replica
from agent.functions.slimfaas_annotations import DEFAULT_HTTP_TIMEOUT, Retries
from agent.gateway.status import status_of
from agent.gateway.status_stream.activity import Activity
from agent.queue.lifecycle import UNFINISHED
from agent.replicas.worker import WorkerReplica
from agent.scaling.sampler import QueueCounts
from agent.tasks import in_slices

_FRESH = 0.5


class States:
    """All clients share one snapshot, since with many functions it takes a while."""

    def __init__(self, registry: Registry, queue_counts: QueueCounts, node: str) -> None:
        self._registry = registry
        self._queue_counts = queue_counts
        self._node = node
        self._lock = trio.Lock()
        self._snapshot: dict[str, Any] = {}
        self._fresh_until = float("-inf")

    async def now(self, recent: list[Activity]) -> dict[str, Any]:
        async with self._lock:
            if trio.current_time() >= self._fresh_until:
                self._snapshot = await self._take_snapshot()
                self._fresh_until = trio.current_time() + _FRESH
        return self._snapshot | {
            "Jobs": [],
            "RecentActivity": recent,
            "SlimFaasReplicas": 1,
            "SlimFaasNodes": [{"Name": self._node, "Status": "Running"}],
            "FrontEnabled": True,
            "FrontMessage": None,
        }

    async def _take_snapshot(self) -> dict[str, Any]:
        functions, queues = [], []
        async for function in in_slices(list(self._registry)):
            described, counts = self._describe(function), self._queue_counts(function.spec.fn.id)
            functions.append(msgspec.Raw(msgspec.json.encode(described)))
            queues.append({"Name": described["Name"], "Length": sum(counts[state] for state in UNFINISHED)})
        return {"Functions": functions, "Queues": queues}

    def _describe(self, function: Function) -> dict[str, object]:
        spec, provisioner = function.spec, self._registry.provisioner_of(function)
        settings, bounds, cpus = spec.slimfaas, spec.bounds, spec.options.cpus
        pods = [_pod(each.replica.name, "Running", _address(each.replica)) for each in function.pool.members]
        pods += [
            _pod(f"starting-{n + 1}", "Starting") for n in range(provisioner.starting if provisioner else 0)
        ]
        resources = {
            "CpuRequest": None,
            "CpuLimit": f"{cpus * 1000:.0f}m" if cpus else None,
            "MemoryRequest": None,
            "MemoryLimit": f"{spec.fn.memory}Mi",
        }
        return status_of(function, self._registry) | {
            "Trust": settings.default_trust,
            "ReplicasMin": bounds.minimum,
            "ReplicasAtStart": settings.replicas_at_start,
            "TimeoutSecondBeforeSetReplicasMin": int(bounds.last_timeout),
            "NumberParallelRequest": settings.number_parallel_request,
            "NumberParallelRequestPerPod": settings.number_parallel_request_per_pod,
            "Resources": None if spec.virtual else resources,
            "Schedule": settings.schedule,
            "Scale": settings.scale,
            "Retry": {
                "DefaultAsync": _retries(settings.configuration.default_async),
                "DefaultPublish": _retries(settings.configuration.default_publish),
            },
            "SubscribeEvents": [
                {
                    "Name": each.event,
                    "Visibility": int(settings.private if each.private is None else each.private),
                }
                for each in settings.subscribe_events
            ],
            "PathsStartWithVisibility": [
                {"Path": rule.plain.decode(), "Visibility": int(rule.private)}
                for rule in settings.paths_start_with_visibility
            ],
            "DependsOn": settings.depends_on,
            "Pods": pods,
        }


def _address(replica: Replica) -> str | None:
    """In SlimFaas, a worker's is its connection's id."""
    return replica.connection_id if isinstance(replica, WorkerReplica) else replica.host


def _pod(name: str, status: str, address: str | None = None) -> dict[str, object]:
    return {"Name": name, "Status": status, "Ready": status == "Running", "Ip": address or ""}


def _retries(retries: Retries) -> Retries:
    return msgspec.structs.replace(retries, http_timeout=retries.http_timeout or DEFAULT_HTTP_TIMEOUT)
