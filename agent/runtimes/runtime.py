"""What the agent needs of a runtime, with the answers for processes and containers on this machine."""

from agent.catalog.registry import Offer
from agent.dispatch.function import Function
from agent.dispatch.provisioner import Provisioner
from agent.runtimes.local import LocalReplicas
from agent.runtimes.local_provisioner import LocalProvisioner
from agent.runtimes.memory_budget import MemoryBudget, machine_budget


class Runtime:
    """One whose replicas are elsewhere overrides what differs."""

    namespace = "default"  # the label of that name on samples
    shares_replicas = False  # whether several agents call the same replicas

    def __init__(self, replicas: LocalReplicas) -> None:
        self.uses_containers = replicas.uses_containers
        self._replicas = replicas
        self._budget = MemoryBudget(replicas.settings.max_memory or machine_budget())

    def provisioner(self, function: Function) -> Provisioner:
        return LocalProvisioner(function, self._replicas.prepare, self._budget)

    async def image_version(self, image: str) -> str:
        return await self._replicas.containers.image_version(image)

    def offering_to(self, offer: Offer) -> Offer:
        """Returns what takes the catalog's functions. `offer` gets those, and any that the runtime finds."""
        return offer

    def can_scale(self) -> bool:
        return True
