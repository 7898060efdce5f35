"""The loop that starts and stops one function's processes or containers, to meet the scaler's target."""

import math
from collections.abc import Awaitable, Callable
from dataclasses import dataclass, field, replace

import trio

from agent.dispatch.call import CallError, Failed, Unavailable
from agent.dispatch.function import Function
from agent.dispatch.provisioner import ScaleTarget
from agent.dispatch.replica import Replica, Starter
from agent.functions.spec import FunctionSpec
from agent.observability.log import about, log
from agent.runtimes.memory_budget import MemoryBudget
from agent.runtimes.standby import OpenCopy, Standby
from agent.scaling.demand import SCALE_UP_DELAY, Growth, backoff, removals
from agent.tasks import Alarm

Prepare = Callable[[FunctionSpec], Awaitable[Starter]]

_TICK = 0.015
_ASK_FOR_ROOM = 5
_STEADY_AFTER = 10  # a replica that ends sooner than this, having served nothing, failed to start


@dataclass(eq=False)
class _Generation:
    """The replicas of one version of the function."""

    spec: FunctionSpec
    starter: Starter | None = None
    standby: Standby | None = None
    preparing: bool = False
    running: int = 0  # from the decision to start until fully stopped
    starting: int = 0
    pending: set[trio.CancelScope] = field(default_factory=set)  # work that is useless once outdated
    growth: Growth = field(default_factory=Growth)
    failures: int = 0
    failure: CallError | None = None
    failed_at: float = -math.inf

    @property
    def retry_at(self) -> float:
        return self.failed_at + backoff(self.failures)


class LocalProvisioner:
    def __init__(
        self, function: Function, prepare: Prepare, budget: MemoryBudget, open_copy: OpenCopy | None = None
    ) -> None:
        self._open_copy = open_copy
        self._function = function
        self._pool = function.pool
        self._prepare = prepare
        self._budget = budget
        self._budget.functions[function] = 0
        self._generation = _Generation(function.spec)
        self._alarm = Alarm()
        self._adopted: list[tuple[_Generation, Starter]] = []
        self._closed = False
        self._target = ScaleTarget()
        self._pool.on_backlog = self._on_backlog

    @property
    def starting(self) -> int:
        return self._generation.starting

    @property
    def failure(self) -> str | None:
        return str(self._generation.failure) if self._generation.failures else None

    def update(self, spec: FunctionSpec) -> None:
        """Take a new spec. If it runs differently, running calls end on the old replicas, and no others."""
        self._function.spec = spec
        self._drop_standby()
        if not spec.runs_like(self._generation.spec):
            self._retire_generation()
            self._generation = _Generation(spec)
        self._generation.spec = spec
        self._generation.starter = None  # new replicas get the new spec's revision and secrets
        self._alarm.ring()

    def adopt(self, running: Starter) -> bool:
        """Take over a replica that runs the current spec and has its memory, unless there are others."""
        if (generation := self._generation).running or self._closed:
            return False
        generation.running += 1
        generation.starting += 1
        self._adopted.append((generation, running))
        self._alarm.ring()
        return True

    def scale_to(self, target: ScaleTarget) -> None:
        if target != self._target and not self._closed:
            self._target, self._budget.functions[self._function] = target, target.guaranteed
            self._alarm.ring()

    def close(self) -> None:
        self._closed = True
        del self._budget.functions[self._function]
        self._drop_standby()
        self._retire_generation()
        self._pool.close("the function was removed")
        self._alarm.ring()

    async def run(self) -> None:
        async with trio.open_nursery() as nursery:
            while True:
                while self._adopted:
                    nursery.start_soon(self._run_replica, *self._adopted.pop())
                if self._closed:
                    return
                self._reconcile(nursery)
                await self._alarm.wait()

    def _on_backlog(self) -> None:
        self._alarm.ring_by(trio.current_time() + (SCALE_UP_DELAY if self._pool.members else 0))

    def _drop_standby(self) -> None:
        if standby := self._generation.standby:
            self._generation.standby = None
            standby.drop()

    def _keep_standby(self, nursery: trio.Nursery, generation: _Generation, now: float) -> None:
        spec, renew_at = generation.spec, generation.standby.renew_at if generation.standby else now
        if not (spec.options.standby and self._open_copy) or generation.failures or renew_at is None:
            return
        if now < renew_at:
            self._alarm.ring_by(renew_at)
        elif self._budget.reserve_spare(spec.fn.memory, replacing=False):
            generation.standby = Standby(spec, self._budget)
            nursery.start_soon(generation.standby.run, self._open_copy, self._alarm.ring)
        else:
            self._alarm.ring_by(now + _ASK_FOR_ROOM)

    def _retire_generation(self) -> None:
        for scope in self._generation.pending:
            scope.cancel()
        for member in list(self._pool.members):
            self._pool.retire(member)

    def _reconcile(self, nursery: trio.Nursery) -> None:
        now, generation, bounds = trio.current_time(), self._generation, self._function.spec.bounds
        target, members = self._target, self._pool.members
        if generation.failures and not members:
            target = replace(target, floor=target.guaranteed)
        leaving, next_removal = removals(now, self._pool.statistics(), target, bounds.surplus_timeout)
        for member in sorted(members, key=lambda member: (member.busy, member.idle_since))[:leaving]:
            self._pool.retire(member)
        self._alarm.ring_by(next_removal)

        load = self._pool.statistics()
        if generation.failure and now < generation.retry_at:
            self._alarm.ring_by(generation.retry_at)
            self._fail_waiting(generation, generation.failure)
        elif generation.starter is None:
            # The first time it is done unasked, to spare the first caller the wait.
            if not generation.preparing and (not generation.failure or load.waiting or target.floor):
                generation.preparing = True
                nursery.start_soon(self._get_starter, generation)
        else:
            room = bounds.maximum - generation.running
            starts = generation.growth.starts(
                now, load, target, generation.starting, room, generation.spec.concurrency
            )
            if generation.failures:  # try one at a time until it works again
                starts = min(starts, 1 - generation.starting)
            self._pool.wait_reason = target.wait_reason
            standby = generation.standby
            for _ in range(starts):
                spare = standby.take_spare(generation.starter) if standby else None
                if not spare and not self._reserve_memory(
                    generation, load.waiting > 0 or generation.running < target.guaranteed
                ):
                    self._alarm.ring_by(now + 1)
                    break
                generation.running += 1
                generation.starting += 1
                start = spare or (standby.template if standby else None) or generation.starter
                nursery.start_soon(self._run_replica, generation, start)
            self._keep_standby(nursery, generation, now)
            if load.waiting and load.ready + generation.starting < target.ceiling:
                self._alarm.ring_by(now + _TICK)

    def _reserve_memory(self, generation: _Generation, needed_now: bool) -> bool:
        if self._budget.reserve(
            self._function, urgent=needed_now and not generation.running, evict=needed_now
        ):
            return True
        needed = generation.spec.fn.memory
        budget = f"the budget of {self._budget.megabytes} MB (--max-memory)"
        if needed > self._budget.megabytes:
            self._pool.fail_waiting(Unavailable(f"the function's memory, {needed} MB, is more than {budget}"))
        elif (
            self._pool.nested_waiting
            and not generation.running
            and self._budget.is_deadlocked(self._function)
        ):
            # One at a time, since its caller's end may make room for the rest.
            self._pool.fail_last_nested(Unavailable(f"the functions that wait for this one hold {budget}"))
        self._pool.wait_reason = f"other replicas hold too much of {budget}"
        return False

    async def _get_starter(self, generation: _Generation) -> None:
        began = trio.current_time()
        with self._pending(generation) as scope:
            try:
                generation.starter = await self._prepare(generation.spec)
            except Exception as error:
                self._record_failure(generation, error, began)
        generation.pending.discard(scope)
        generation.preparing = False
        self._alarm.ring()

    async def _run_replica(self, generation: _Generation, start: Starter) -> None:
        began, replica = trio.current_time(), None
        with self._pending(generation) as scope:
            try:
                async with start() as replica:
                    generation.pending.discard(scope)
                    generation.starting -= 1
                    if generation is self._generation and not self._closed:
                        await self._serve(generation, replica, began)
            except Exception as error:
                if replica is None:
                    generation.starting -= 1
                self._record_failure(generation, error, began)
        generation.pending.discard(scope)
        generation.running -= 1
        self._budget.release(generation.spec.fn.memory, replica)
        self._alarm.ring()

    async def _serve(self, generation: _Generation, replica: Replica, began: float) -> None:
        log.debug("replica %s is ready", replica.name, extra=about(generation.spec.label))
        earlier_failures, generation.failures = generation.failures, 0
        if generation.standby and generation.standby.failed:  # its cause may have passed
            generation.standby = None
        joined = trio.current_time()
        self._function.counters.starts.add(joined - began)
        self._alarm.ring()
        served = 0 if replica.lost.is_set() else (await self._pool.serve(replica)).served
        self._alarm.ring()
        if replica.lost.is_set() and not served and trio.current_time() - joined < _STEADY_AFTER:
            generation.failures = earlier_failures
            # Now, and not once it has been cleared away, by when another would have been started.
            self._record_failure(generation, Failed("the function ended right after it had started"), began)

    def _pending(self, generation: _Generation) -> trio.CancelScope:
        scope = trio.CancelScope()
        generation.pending.add(scope)
        if generation is not self._generation or self._closed:
            scope.cancel()
        return scope

    def _record_failure(self, generation: _Generation, error: Exception, began: float) -> None:
        label = generation.spec.label
        if not isinstance(error, CallError):
            log.error("internal error while starting a replica", exc_info=error, extra=about(label))
            error = Failed("the function could not be started; see the agent's log")
        if began >= generation.failed_at:  # starts that ran side by side count as one
            generation.failures += 1
        generation.failure, generation.failed_at = error, trio.current_time()
        generation.starter = None  # what it was prepared from may be gone, as a pruned image is
        if generation is self._generation and not self._fail_waiting(generation, error):
            log.error("%s", error, extra=about(label, revision=generation.spec.revision))

    def _fail_waiting(self, generation: _Generation, error: CallError) -> bool:
        """Tell the waiting calls, unless a replica may yet get to them. Each logs its failure."""
        if self._pool.members or generation.starting or not self._pool.statistics().waiting:
            return False
        delay = math.ceil(generation.retry_at - trio.current_time())
        if delay > 0:
            message = f"{error} ({generation.failures} starts in a row failed; the next is in {delay} s)"
            error = CallError(error.status, message, [(b"Retry-After", b"%d" % delay)]).with_traceback_of(
                error
            )
        self._pool.fail_waiting(error)
        return True
