"""`standby: true`: a copy of a function that is loaded and uses no processor, so that it wakes at once."""

from collections.abc import AsyncIterator, Awaitable, Callable
from contextlib import AbstractAsyncContextManager, asynccontextmanager
from dataclasses import dataclass
from functools import partial

import trio

from agent.dispatch.call import CallError
from agent.dispatch.replica import Replica, Starter
from agent.functions.spec import FunctionSpec
from agent.observability.log import about, log
from agent.runtimes.memory_budget import MemoryBudget
from agent.tasks import in_background

_AFTER_USE = 1  # so that the next copy does not slow the calls that the last one was woken for
_AFTER_LOSS = 5
_AFTER_FAILURE = 300


@dataclass(frozen=True)
class TemplateCopy:
    """Starts any number of replicas."""

    start: Starter
    lost: trio.Event


@dataclass(frozen=True)
class SpareCopy:
    """Becomes one replica, with its memory."""

    start: Starter
    lost: trio.Event
    is_current: Callable[[], Awaitable[bool]]  # a secret's file may have changed since it was loaded


Copy = TemplateCopy | SpareCopy
OpenCopy = Callable[[FunctionSpec], AbstractAsyncContextManager[Copy]]


class Standby:
    """One copy's life. Its memory has been reserved."""

    def __init__(self, spec: FunctionSpec, budget: MemoryBudget) -> None:
        self.renew_at: float | None = None  # once it is over, when another is due
        self.failed = False
        self._spec = spec
        self._budget = budget
        self._copy: Copy | None = None
        self._taken = False
        self._scope = trio.CancelScope()
        self._released, self._stopped = trio.Event(), trio.Event()
        budget.standbys[self] = spec, self.drop

    @property
    def template(self) -> Starter | None:
        return copy.start if isinstance(copy := self._usable, TemplateCopy) else None

    def take_spare(self, otherwise: Starter) -> Starter | None:
        if not isinstance(spare := self._usable, SpareCopy):
            return None
        self._taken = True
        self._end(_AFTER_USE)
        return partial(self._as_replica, spare, otherwise)

    def drop(self) -> None:
        if not self._taken:
            self._end(_AFTER_LOSS)
            self._scope.cancel()

    async def run(self, open_copy: OpenCopy, on_end: Callable[[], None]) -> None:
        async def drop_when_lost() -> None:
            assert self._copy
            await self._copy.lost.wait()
            self.drop()

        try:
            with self._scope:
                async with open_copy(self._spec) as self._copy, in_background(drop_when_lost):
                    await self._released.wait()
        except Exception as error:
            details = None if isinstance(error, CallError) else error
            log.warning("has no standby: %s", error, exc_info=details, extra=about(self._spec.label))
            self.failed = True
            self._end(_AFTER_FAILURE)
        finally:
            self._stopped.set()
            if not self._taken:
                self._budget.release(self._spec.fn.memory, self)
            on_end()

    @property
    def _usable(self) -> Copy | None:
        return self._copy if self._copy and self.renew_at is None and not self._copy.lost.is_set() else None

    def _end(self, delay: float) -> None:
        self._budget.standbys.pop(self, None)
        self.renew_at = self.renew_at or trio.current_time() + delay

    @asynccontextmanager
    async def _as_replica(self, spare: SpareCopy, otherwise: Starter) -> AsyncIterator[Replica]:
        try:
            if await spare.is_current():
                async with spare.start() as replica:
                    yield replica
                return
        finally:
            self._released.set()
            with trio.CancelScope(shield=True):
                await self._stopped.wait()
        async with otherwise() as replica:
            yield replica
