"""What the agent needs of a runtime, with the answers for processes and containers on this machine."""

from collections.abc import Callable

from agent.catalog.registry import Offer
from agent.dispatch.function import Function
from agent.dispatch.provisioner import Provisioner
from agent.dispatch.replica import Starter
from agent.functions.model import Fn
from agent.functions.spec import FunctionSpec
from agent.runtimes.candidate import Candidate, LocalCandidate
from agent.runtimes.local import LocalReplicas
from agent.runtimes.local_provisioner import LocalProvisioner
from agent.runtimes.memory_budget import MemoryBudget, machine_budget


class Runtime:
    """One whose replicas are elsewhere overrides what differs."""

    namespace = "default"  # the label of that name on samples
    shares_replicas = False  # whether several agents call the same replicas

    def __init__(self, replicas: LocalReplicas) -> None:
        self.uses_containers = replicas.uses_containers
        self.on_image_found: Callable[[Fn], None] = lambda fn: None  # for a revision that has only a tag
        self._replicas = replicas
        self._budget = MemoryBudget(replicas.settings.max_memory or machine_budget())

    def provisioner(self, function: Function) -> Provisioner:
        return LocalProvisioner(function, self._prepare, self._budget, self._replicas.standby)

    def candidate(self, spec: FunctionSpec, *, replacing: bool) -> Candidate:
        """`replacing` says that the function has replicas, which it would replace."""
        return LocalCandidate(spec, self._replicas.prepare, self._budget, replacing=replacing)

    async def image_id(self, image: str) -> str:
        return await self._replicas.containers.image_id(image)

    async def remove_deployed_image(self, tag: str) -> bool:
        """Whether that is done with."""
        return await self._replicas.containers.remove_deployed_image(tag)

    def offering_to(self, offer: Offer) -> Offer:
        """Returns what takes the catalog's functions. `offer` gets those, and any that the runtime finds."""
        return offer

    def can_scale(self) -> bool:
        return True

    async def _prepare(self, spec: FunctionSpec) -> Starter:
        starter = await self._replicas.prepare(spec)
        if spec.revision and not (spec.source or spec.fn.image_id):
            self.on_image_found(spec.fn)
        return starter
