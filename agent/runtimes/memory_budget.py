"""The machine's memory budget. Each replica reserves its function's `memory` for as long as it exists."""

import os
from collections.abc import Callable, Iterator
from contextlib import suppress

import trio

from agent.dispatch.function import Function
from agent.dispatch.pool import Member
from agent.functions.spec import FunctionSpec
from agent.settings import MIB

# Two busy functions would otherwise take a replica from each other between any two calls.
_LEAST_IDLE = 1
_CLAIM_SECONDS = 2  # a function that still wants room asks again sooner than this


def machine_budget() -> int:
    """Megabytes: nine tenths of the machine's memory."""
    with suppress(ValueError, OSError):
        return os.sysconf("SC_PHYS_PAGES") * os.sysconf("SC_PAGE_SIZE") * 9 // 10 // MIB
    return 4096


class MemoryBudget:
    def __init__(self, megabytes: int) -> None:
        self.megabytes = megabytes
        self.functions: dict[Function, int] = {}  # and how many replicas of each may not be evicted
        self.exceeding = (
            trio.Lock()
        )  # held by the one replica that a deploy may briefly run beyond the budget
        self.standbys: dict[object, tuple[FunctionSpec, Callable[[], None]]] = {}  # and what drops each
        self._reserved = 0
        self._leaving: dict[object, int] = {}  # evicted replicas that have not yet stopped
        self._claims: dict[Function, float] = {}  # of functions with no replica, and until when

    def reserve(self, function: Function, *, urgent: bool, evict: bool = True) -> bool:
        """Reserve room for a replica; or else evict others, if that will make room, and return False.

        It is `urgent` if the function has no replica at all. Then even busy ones may be told to
        leave, once their calls have ended, and the room that they leave is kept for it.
        """
        now, needed = trio.current_time(), function.spec.fn.memory
        self._claims = {f: until for f, until in self._claims.items() if until > now and f is not function}
        claimed = 0 if urgent else sum(claimant.spec.fn.memory for claimant in self._claims)
        missing = self._reserved + claimed + needed - self.megabytes
        if missing <= 0:
            self._reserved += needed
            return True
        if not evict:
            return False
        if urgent and needed <= self.megabytes:
            self._claims[function] = now + _CLAIM_SECONDS
        missing -= sum(self._leaving.values())
        while missing > 0 and self.standbys and needed <= self.megabytes:
            # The oldest, but the function's own last, since the replica is to be forked from that.
            standby = min(self.standbys, key=lambda each: self.standbys[each][0].fn.id == function.spec.fn.id)
            spec, drop = self.standbys.pop(standby)
            self._leaving[standby] = spec.fn.memory
            missing -= spec.fn.memory
            drop()
        chosen = []
        for owner, member in self._candidates(function, urgent) if missing > 0 else ():
            chosen.append((owner, member))
            missing -= owner.spec.fn.memory
            if missing <= 0:
                for owner, member in chosen:
                    self._leaving[member.replica] = owner.spec.fn.memory
                    owner.pool.retire(member)
                break
        return False

    def reserve_spare(self, megabytes: int, *, replacing: bool) -> bool:
        """Room that nobody need give up. A replica that is `replacing` others may count on theirs."""
        if reserved := replacing or self._reserved + megabytes <= self.megabytes:
            self._reserved += megabytes
        return reserved

    def is_deadlocked(self, function: Function) -> bool:
        """Whether the room that it needs is held by replicas which stay until nested calls are answered."""
        held, suspects = 0, []
        for other, guaranteed in self.functions.items():
            if members := other.pool.members:
                busy, memory = sum(member.busy for member in members), other.spec.fn.memory
                staying = max(min(other.calls_out, busy), min(guaranteed, len(members)))
                held += staying * memory
                suspects += [] if other.spec.slimfaas.trusted else [memory] * (busy - staying)
        # An untrusted process cannot be told from other callers, so any may have made one of the calls.
        held += sum(sorted(suspects, reverse=True)[: function.pool.nested_waiting])
        return held + function.spec.fn.memory > self.megabytes

    def release(self, megabytes: int, replica: object) -> None:
        self._reserved -= megabytes
        self._leaving.pop(replica, None)

    def _candidates(self, requester: Function, urgent: bool) -> Iterator[tuple[Function, Member]]:
        """The longest idle first. No function goes below its minimum, or loses its last busy replica."""
        idle_before = trio.current_time() - (0 if urgent else _LEAST_IDLE)
        left = {
            function: len(function.pool.members) for function in self.functions if function is not requester
        }
        members = [(function, member) for function in left for member in function.pool.members]
        for function, member in sorted(members, key=lambda pair: (pair[1].busy, pair[1].idle_since)):
            may_go = urgent and left[function] > 1 if member.busy else member.idle_since <= idle_before
            if may_go and left[function] > self.functions[function]:
                left[function] -= 1
                yield function, member
