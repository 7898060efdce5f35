"""Choosing the runtime that `--runtime` names."""

import trio

from agent.runtimes.kubernetes.runtime import Leadership, open_kubernetes
from agent.runtimes.local import LocalReplicas
from agent.runtimes.runtime import Runtime


async def open_runtime(nursery: trio.Nursery, replicas: LocalReplicas, leadership: Leadership) -> Runtime:
    if replicas.settings.runtime == "kubernetes":
        return await open_kubernetes(nursery, replicas, leadership)
    return Runtime(replicas)
