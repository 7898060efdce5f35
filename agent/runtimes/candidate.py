"""A replica that is started before its revision is stored, to see that it loads. It then takes the calls."""

from abc import ABC, abstractmethod
from collections.abc import AsyncIterator
from contextlib import AsyncExitStack, asynccontextmanager

import trio

from agent.dispatch.call import Failed
from agent.dispatch.provisioner import Provisioner
from agent.dispatch.replica import Replica
from agent.functions.spec import FunctionSpec
from agent.observability.log import about, log
from agent.runtimes.local_provisioner import LocalProvisioner, Prepare
from agent.runtimes.memory_budget import MemoryBudget


class Candidate(ABC):
    is_shared = False  # whether every agent will call it, so that the others need none of their own

    def __init__(self, spec: FunctionSpec) -> None:
        self.spec = spec
        self._settled = trio.Event()
        self._taken = False

    @abstractmethod
    async def run(self, task_status: trio.TaskStatus[None]) -> None:
        """It has started once its code has loaded. Until then it may raise a `CallError`."""

    @property
    def has_ended(self) -> bool:
        return False

    def hand_over(self, provisioner: Provisioner) -> None:
        """The function now runs as the candidate does."""
        if not self._settled.is_set():
            self._taken = self._offer(provisioner)
            self._settled.set()

    def drop(self) -> None:
        """Stop it, unless it has been handed over."""
        self._settled.set()

    def _offer(self, provisioner: Provisioner) -> bool:
        return True

    def _report(self, step: str) -> None:
        log.info("%s", step, extra=about(self.spec.label, revision=self.spec.revision))


class LocalCandidate(Candidate):
    def __init__(
        self, spec: FunctionSpec, prepare: Prepare, budget: MemoryBudget, *, replacing: bool
    ) -> None:
        super().__init__(spec)
        self._prepare = prepare
        self._budget = budget
        self._replacing = replacing
        self._replica: Replica | None = None
        self._released, self._stopped = trio.Event(), trio.Event()

    @property
    def has_ended(self) -> bool:
        return self._replica is not None and self._replica.lost.is_set()

    async def run(self, task_status: trio.TaskStatus[None]) -> None:
        memory, budget = self.spec.fn.memory, self._budget
        if memory > budget.megabytes:
            raise Failed(
                f"its memory, {memory} MB, is more than the budget of {budget.megabytes} MB (--max-memory)"
            )
        start = await self._prepare(self.spec)
        self._report("starting a replica")
        if not budget.reserve_spare(memory, replacing=self._replacing):
            async with (
                budget.exceeding,
                start(),
            ):  # with no room to keep it, it stays only until it has loaded
                pass
            task_status.started()
            return
        try:
            async with AsyncExitStack() as stack:
                self._replica = await stack.enter_async_context(start())
                task_status.started()
                await self._settled.wait()
                if self._taken:
                    await self._released.wait()
        except Exception:
            if self._replica is None:
                raise
            log.exception("internal error in a replica", extra=about(self.spec.label))  # the agent goes on
        finally:
            self._stopped.set()
            if not self._taken:
                budget.release(memory, None)

    def _offer(self, provisioner: Provisioner) -> bool:
        is_alive = self._replica is not None and not self.has_ended
        return is_alive and isinstance(provisioner, LocalProvisioner) and provisioner.adopt(self._running)

    @asynccontextmanager
    async def _running(self) -> AsyncIterator[Replica]:
        assert self._replica
        try:
            yield self._replica
        finally:
            self._released.set()
            with trio.CancelScope(shield=True):
                await self._stopped.wait()
