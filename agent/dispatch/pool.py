"""One function's replicas, and the line of calls that wait for them.

The pool only matches. Whoever has a replica lends it with `serve`, whether that is a fleet that
started a container or a worker that connected.
"""

import math
from collections import OrderedDict, deque
from collections.abc import Callable
from dataclasses import dataclass, field

import trio

from agent.dispatch.call import CallError, Unavailable
from agent.dispatch.replica import Replica
from agent.http.messages import ClientGone
from agent.tasks import beside

_CALLER_CHECK_INTERVAL = 0.25


@dataclass(eq=False, slots=True)
class Member:
    replica: Replica
    idle_since: float
    active: int = 0
    served: int = 0
    retired: bool = False
    drained: trio.Event = field(default_factory=trio.Event)


@dataclass(frozen=True, slots=True)
class Lease:
    member: Member
    since: float


@dataclass(eq=False, slots=True)
class _Waiter:
    settled: trio.Event = field(default_factory=trio.Event)
    outcome: Lease | CallError | None = None


@dataclass(frozen=True, slots=True)
class PoolStatistics:
    ready: int = 0
    waiting: int = 0
    idle_since: tuple[float, ...] = ()  # one for each idle replica, the longest idle first
    backlog_since: float = math.inf  # since when the line has never been empty
    last_progress: float = -math.inf  # when the line last formed or moved
    last_activity: float = -math.inf  # when a call last arrived or ended
    finished: int = 0
    busy_seconds: float = 0  # the sum of the finished calls' times
    last_run_seconds: float = 0


class Pool:
    def __init__(self, max_waiting: int) -> None:
        self.members: list[Member] = []
        self.on_backlog: Callable[[], None] = lambda: None
        self.hindrance = ""  # what keeps more replicas from starting, to tell those who wait in vain
        self._max_waiting = max_waiting
        # Members with room, the next to be used on the right. One that was full returns on the
        # right, so that spare replicas stay idle and can leave; the others take turns.
        self._free: deque[Member] = deque()
        self._line: OrderedDict[_Waiter, None] = OrderedDict()
        self._backlog_since = math.inf
        self._last_progress = self._last_activity = -math.inf
        self._finished = 0
        self._busy_seconds = self._last_run_seconds = 0.0

    def __repr__(self) -> str:
        busy = sum(member.active > 0 for member in self.members)
        return f"<Pool: {len(self.members)} ready, {busy} busy, {len(self._line)} waiting>"

    def statistics(self) -> PoolStatistics:
        return PoolStatistics(
            ready=len(self.members),
            waiting=len(self._line),
            idle_since=tuple(member.idle_since for member in self.idle_members()),
            backlog_since=self._backlog_since if self._line else math.inf,
            last_progress=self._last_progress,
            last_activity=self._last_activity,
            finished=self._finished,
            busy_seconds=self._busy_seconds,
            last_run_seconds=self._last_run_seconds,
        )

    def idle_members(self) -> list[Member]:
        """The longest idle first."""
        return sorted((m for m in self.members if not m.active), key=lambda member: member.idle_since)

    # For those who have replicas

    async def serve(self, replica: Replica) -> Member:
        """Lend `replica` until it is lost or retired, and its last call has ended."""
        member = Member(replica, idle_since=trio.current_time())

        async def retire_when_lost() -> None:
            await replica.lost.wait()
            self.retire(member)

        self.members.append(member)
        self._free.append(member)
        self._match()
        try:
            async with beside(retire_when_lost):
                await member.drained.wait()
        finally:
            self.retire(member)
        return member

    def retire(self, member: Member) -> None:
        """Give `member` no more calls. Those that it has go on."""
        if not member.retired:
            member.retired = True
            self.members.remove(member)
            if member in self._free:
                self._free.remove(member)
        if not member.active:
            member.drained.set()

    def fail_waiting(self, error: CallError) -> None:
        while self._line:
            self._settle_first(error)

    # For those who have calls

    async def acquire(self, patience: float, caller_gone: Callable[[], bool]) -> Lease:
        """Room on a replica, in order of arrival. The caller must `release` it."""
        now = self._last_activity = trio.current_time()
        if self._free:  # never so while anyone waits
            return self._lease(now)
        if len(self._line) >= self._max_waiting:
            raise Unavailable(f"{self._max_waiting} calls are waiting already (--max-waiting)")
        waiter = _Waiter()
        self._line[waiter] = None
        if len(self._line) == 1:
            self._backlog_since = self._last_progress = now
            self.on_backlog()
        try:
            return await self._wait(waiter, patience, caller_gone)
        except BaseException:
            self._line.pop(waiter, None)
            if isinstance(waiter.outcome, Lease):
                self._give_back(waiter.outcome.member)
            raise

    def release(self, lease: Lease) -> None:
        member = lease.member
        now = self._last_activity = member.idle_since = trio.current_time()
        member.served += 1
        self._finished += 1
        self._last_run_seconds = now - lease.since
        self._busy_seconds += self._last_run_seconds
        self._give_back(member)

    async def _wait(self, waiter: _Waiter, patience: float, caller_gone: Callable[[], bool]) -> Lease:
        deadline = trio.current_time() + patience
        while True:
            with trio.move_on_at(min(deadline, trio.current_time() + _CALLER_CHECK_INTERVAL)):
                await waiter.settled.wait()
            if caller_gone():
                raise ClientGone
            if isinstance(waiter.outcome, Lease):
                return waiter.outcome
            if error := waiter.outcome:  # a copy each, since raising writes to an exception
                raise CallError(error.status, str(error), list(error.headers))
            if trio.current_time() >= deadline:
                cause = f": {self.hindrance}" if self.hindrance else ""
                raise Unavailable(f"no replica became free within {patience:g} s{cause}")

    def _lease(self, now: float) -> Lease:
        member = self._free.pop()
        member.active += 1
        if member.active < member.replica.capacity:
            self._free.appendleft(member)
        return Lease(member, now)

    def _give_back(self, member: Member) -> None:
        member.active -= 1
        if member.retired or member.replica.lost.is_set():
            self.retire(member)
        elif member.active == member.replica.capacity - 1:
            self._free.append(member)
            self._match()

    def _match(self) -> None:
        while self._line and self._free:
            self._last_progress = trio.current_time()
            self._settle_first(self._lease(self._last_progress))

    def _settle_first(self, outcome: Lease | CallError) -> None:
        waiter, _ = self._line.popitem(last=False)
        waiter.outcome = outcome
        waiter.settled.set()
