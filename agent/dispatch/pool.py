"""One function's replicas, and the calls that wait for them.

The pool only matches. Whoever has a replica adds it with `serve`: a provisioner that
started a container or a worker that connected.
"""

import math
from collections import OrderedDict, deque
from collections.abc import AsyncIterator, Callable
from contextlib import asynccontextmanager
from dataclasses import dataclass, field

import trio

from agent.dispatch.call import CallError, Unavailable
from agent.dispatch.replica import Replica
from agent.http.messages import CALLER_CHECK_INTERVAL, ClientGone
from agent.tasks import in_background

_BRIEF_WAIT = 0.02  # after which it is not worth the system calls to ask if an HTTP caller has left


@dataclass(eq=False, slots=True)
class Member:
    replica: Replica
    joined: float
    idle_since: float
    active: int = 0
    visits: int = 0  # of those that are active, the ones that are our own business
    shares: int = 0
    served: int = 0
    retired: bool = False
    leaving: trio.Event = field(default_factory=trio.Event)  # `retired`, for those who wait for that
    drained: trio.Event = field(default_factory=trio.Event)

    @property
    def busy(self) -> bool:
        return self.active > self.visits or self.shares > 0


@dataclass(eq=False, slots=True)
class Share:
    """A queued call's part of a replica. It lasts until dropped, since the work may outlast the response."""

    per_replica: int
    on_replica: Callable[[], None] = lambda: None  # called when it is given one
    member: Member | None = None
    since: float = 0


# Where a call may run: on this one member, on any that has a share left, or anywhere.
Place = Member | Share | None


@dataclass(frozen=True, slots=True)
class Lease:
    member: Member
    since: float


@dataclass(eq=False, slots=True)
class _Waiter:
    place: Place
    nested: bool
    settled: trio.Event = field(default_factory=trio.Event)
    outcome: Lease | CallError | None = None


@dataclass(frozen=True, slots=True)
class PoolStatistics:
    ready: int = 0
    waiting: int = 0
    idle_since: tuple[float, ...] = ()  # one for each idle replica, the longest idle first
    backlog_since: float = math.inf  # since when some call has always been waiting
    last_progress: float = -math.inf  # when calls last began to wait, or one got a replica
    finished: int = 0
    busy_seconds: float = 0  # the sum of the finished calls' times
    last_run_seconds: float = 0


@dataclass(frozen=True, slots=True)
class PeerLoad:
    """The same function's load on the other agents that share its replicas, as last reported."""

    waiting: int = 0
    running: int = 0
    shares: int = 0
    last_activity: float = -math.inf


class Pool:
    def __init__(self, max_waiting: int, *, round_robin: bool = False) -> None:
        self.members: list[Member] = []
        self.on_backlog: Callable[[], None] = lambda: None
        self.on_activity: Callable[[], None] | None = None  # called once, when the next call arrives
        self.peer_load = PeerLoad()
        self.wait_reason = ""  # what keeps more replicas from starting, to tell those who wait in vain
        self.extra_run_time = 0.0  # added to the run's clock, for replicas that keep it themselves
        self._max_waiting = max_waiting
        # Members with room, the next to be used on the right. One that was full returns on the
        # right, so that spare replicas stay idle and can leave; the others take turns. In a round
        # robin, which suits replicas that we cannot stop, all do.
        self.round_robin = round_robin
        self._free: deque[Member] = deque()
        self._waiters: OrderedDict[_Waiter, None] = OrderedDict()
        self._pinned = 0  # how many waiters wait for one certain member
        self.nested_waiting = 0  # how many waiters are other replicas' calls
        self._backlog_since = math.inf
        self._last_progress = self._last_activity = -math.inf
        self._finished = 0
        self._busy_seconds = self._last_run_seconds = 0.0

    def __repr__(self) -> str:
        busy = sum(member.active > 0 for member in self.members)
        return f"<Pool: {len(self.members)} ready, {busy} busy, {len(self._waiters)} waiting>"

    @property
    def waiting(self) -> int:
        """Those that a new replica could take."""
        return len(self._waiters) - self._pinned

    def statistics(self) -> PoolStatistics:
        return PoolStatistics(
            ready=len(self.members),
            waiting=self.waiting,
            idle_since=tuple(member.idle_since for member in self.idle_members()),
            backlog_since=self._backlog_since if self.waiting else math.inf,
            last_progress=self._last_progress,
            finished=self._finished,
            busy_seconds=self._busy_seconds,
            last_run_seconds=self._last_run_seconds,
        )

    @property
    def running(self) -> int:
        return sum(member.active - member.visits for member in self.members)

    @property
    def shares(self) -> int:
        return sum(member.shares for member in self.members)

    @property
    def last_activity(self) -> float:
        """When a call last arrived or ended, or now if one is waiting or running."""
        in_use = self.waiting or any(member.busy for member in self.members)
        return trio.current_time() if in_use else self._last_activity

    def idle_members(self) -> list[Member]:
        """The longest idle first."""
        return sorted((m for m in self.members if not m.busy), key=lambda member: member.idle_since)

    # For those who have replicas

    async def serve(self, replica: Replica) -> Member:
        """Give `replica` calls until it is lost or retired, and its last call has ended."""
        member = Member(replica, joined=trio.current_time(), idle_since=trio.current_time())

        async def retire_when_lost() -> None:
            await replica.lost.wait()
            self.retire(member)

        self.members.append(member)
        self._free.append(member)
        self._offer(member)
        try:
            async with in_background(retire_when_lost):
                await member.drained.wait()
        finally:
            self.retire(member)
        return member

    def retire(self, member: Member) -> None:
        """Give `member` no more calls. Those that it has go on, but its WebSockets close."""
        if not member.retired:
            member.retired = True
            member.leaving.set()
            self.members.remove(member)
            if member in self._free:
                self._free.remove(member)
            for waiter in [waiter for waiter in self._waiters if waiter.place is member]:
                self._settle(waiter, _left(member))
        if not member.active and (not member.shares or member.replica.lost.is_set()):
            member.drained.set()

    def fail_waiting(self, error: CallError, *, spare_queued: bool = False) -> None:
        for waiter in list(self._waiters):
            if not (spare_queued and isinstance(waiter.place, Share)):
                self._settle(waiter, error)

    def fail_last_nested(self, error: CallError) -> None:
        self._settle(next(waiter for waiter in reversed(self._waiters) if waiter.nested), error)

    def close(self, why: str) -> None:
        """No replica will come, so whoever waits, now or later, is told at once."""
        self.on_backlog = lambda: self.fail_waiting(Unavailable(why))
        self.on_backlog()

    def touch(self) -> float:
        """Count this moment as activity, as a call would be."""
        self._last_activity = trio.current_time()
        self._notify_activity()
        return self._last_activity

    def set_peer_load(self, peer_load: PeerLoad) -> None:
        before, self.peer_load = self.peer_load, peer_load
        if peer_load.last_activity > before.last_activity + 0.5:
            self._notify_activity()

    def _notify_activity(self) -> None:
        if notify := self.on_activity:
            self.on_activity = None
            notify()

    @asynccontextmanager
    async def visit(self, member: Member, patience: float) -> AsyncIterator[None]:
        """Room on `member`, between its calls, for something that does not count as one."""
        await self._acquire(trio.current_time(), patience, lambda: False, member)
        member.visits += 1
        try:
            yield
        finally:
            member.visits -= 1
            self._give_back(member)
            if not self.round_robin:  # a spare replica must not move up, or it would never stay idle
                self._free = deque(sorted(self._free, key=lambda each: each.idle_since))

    # For those who have calls

    async def acquire(
        self, patience: float, caller_gone: Callable[[], bool], place: Place = None, *, nested: bool = False
    ) -> Lease:
        """Room on a replica, in order of arrival. The caller must `release` it, and `drop` any share."""
        if isinstance(place, Share):
            self.drop(place)
        return await self._acquire(self.touch(), patience, caller_gone, place, nested)

    async def _acquire(
        self, now: float, patience: float, caller_gone: Callable[[], bool], place: Place, nested: bool = False
    ) -> Lease:
        for member in reversed(self._free):  # none of these suits anyone who waits
            if _matches(member, place):
                return self._lease(member, place, now)
        if isinstance(place, Member) and place.retired:
            raise _left(place)
        if len(self._waiters) >= self._max_waiting and not isinstance(
            place, Share
        ):  # the queue bounds its own
            raise Unavailable(f"{self._max_waiting} calls are waiting already (--max-waiting)")
        waiter = _Waiter(place, nested)
        self._waiters[waiter] = None
        self.nested_waiting += nested
        if isinstance(place, Member):
            self._pinned += 1
        elif self.waiting == 1:
            self._backlog_since = self._last_progress = now
            self.on_backlog()
        try:
            return await self._wait(waiter, patience, caller_gone)
        except BaseException:
            if waiter.outcome is None:
                self._remove_waiter(waiter)
            elif isinstance(waiter.outcome, Lease):
                self._give_back(waiter.outcome.member)
            raise

    def drop(self, share: Share) -> None:
        if member := share.member:
            share.member = None
            member.shares -= 1
            self._last_activity = member.idle_since = trio.current_time()
            self._offer(member)

    def release(self, lease: Lease) -> None:
        member = lease.member
        now = self._last_activity = member.idle_since = trio.current_time()
        member.served += 1
        self._finished += 1
        self._last_run_seconds = now - lease.since
        self._busy_seconds += self._last_run_seconds
        self._give_back(member)

    async def _wait(self, waiter: _Waiter, patience: float, caller_gone: Callable[[], bool]) -> Lease:
        began = now = trio.current_time()
        while True:
            with trio.CancelScope(deadline=min(began + patience, now + CALLER_CHECK_INTERVAL)):
                await waiter.settled.wait()
            now = trio.current_time()
            if (now > began + _BRIEF_WAIT or isinstance(waiter.place, Share)) and caller_gone():
                raise ClientGone
            if isinstance(waiter.outcome, Lease):
                return waiter.outcome
            if error := waiter.outcome:  # a copy each, since raising writes to an exception
                raise CallError(error.status, str(error), list(error.headers)).with_traceback_of(error)
            if now >= began + patience:
                cause = f": {self.wait_reason}" if self.wait_reason else ""
                raise Unavailable(f"no replica became free within {patience:g} s{cause}")

    def _lease(self, member: Member, place: Place, now: float) -> Lease:
        if self._free[-1] is member:
            self._free.pop()
        else:
            self._free.remove(member)
        member.active += 1
        if member.active < member.replica.capacity:
            self._free.appendleft(member)
        if isinstance(place, Share):
            member.shares += 1
            place.member, place.since = member, now
            place.on_replica()
        return Lease(member, now)

    def _give_back(self, member: Member) -> None:
        member.active -= 1
        if member.active == member.replica.capacity - 1 and not member.retired:
            self._free.insert(0 if self.round_robin else len(self._free), member)
        self._offer(member)

    def _offer(self, member: Member) -> None:
        """Give what room `member` has to the first waiter whom it suits."""
        if member.retired or member.replica.lost.is_set():
            self.retire(member)
            return
        while self._waiters and member.active < member.replica.capacity:
            waiter = next((waiter for waiter in self._waiters if _matches(member, waiter.place)), None)
            if waiter is None:
                return
            self._last_progress = trio.current_time()
            self._settle(waiter, self._lease(member, waiter.place, self._last_progress))

    def _settle(self, waiter: _Waiter, outcome: Lease | CallError) -> None:
        self._remove_waiter(waiter)
        waiter.outcome = outcome
        waiter.settled.set()

    def _remove_waiter(self, waiter: _Waiter) -> None:
        del self._waiters[waiter]
        self._pinned -= isinstance(waiter.place, Member)
        self.nested_waiting -= waiter.nested


def _matches(member: Member, place: Place) -> bool:
    if isinstance(place, Share):
        return member.shares < place.per_replica
    return place is None or place is member


def _left(member: Member) -> CallError:
    return Unavailable(f"the replica {member.replica.name} has left")
