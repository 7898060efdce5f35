"""Each function's state and figures for the dashboard, now and over the last ten minutes.

No timer takes these readings. They are taken when a viewer asks, and by a function's first call in
each slot, so that a dashboard which is opened after a burst can still show it.
"""

import time
from collections import deque
from collections.abc import Iterable
from typing import Literal
from weakref import WeakKeyDictionary

import trio
from msgspec import Struct

from agent.catalog.registry import Registry
from agent.dispatch.function import Function
from agent.dispatch.history import AllCalls
from agent.dispatch.timeline import SLOTS, slot_at
from agent.functions.spec import FunctionSpec
from agent.queue.lifecycle import UNFINISHED, State
from agent.scaling.sampler import QueueCounts
from agent.scaling.scaler import Scaler
from agent.tasks import in_slices

Condition = Literal["failing", "starting", "busy", "ready", "asleep"]

_FRESH = 0.4
_FEW = 50  # so many functions can all be read in the course of a call


class Levels(Struct, frozen=True, gc=False):
    wanted: int = 0
    ready: int = 0
    queued: int = 0
    waiting: int = 0


NOTHING = Levels()


class Reading(Struct, frozen=True):
    function: Function
    condition: Condition
    levels: Levels


_Track = deque[tuple[int, Levels]]


class FunctionStats:
    def __init__(self, registry: Registry, scaler: Scaler, counts: QueueCounts, all_calls: AllCalls) -> None:
        self._registry = registry
        self._scaler = scaler
        self._counts = counts
        self._lock = trio.Lock()
        self._readings: list[Reading] = []
        self._fresh_until = float("-inf")
        self._totals: _Track = deque(maxlen=SLOTS)
        self._tracks: WeakKeyDictionary[Function, _Track] = WeakKeyDictionary()
        self._all_calls = all_calls
        self._follow(list(registry), ())
        registry.followers.append(self._follow)
        all_calls.on_slot = self._on_slot

    async def readings(self) -> list[Reading]:
        """All viewers share them."""
        async with self._lock:
            if trio.current_time() >= self._fresh_until:
                slot = slot_at(time.time())
                self._readings = [self._record(slot, each) async for each in in_slices(list(self._registry))]
                _put(self._totals, slot, total(self._readings))
                self._fresh_until = trio.current_time() + _FRESH
        return self._readings

    def track(self, function: Function | None) -> dict[int, Levels]:
        """By slot. One that is absent was not observed."""
        if function is None:
            return dict(self._totals)
        return {slot: NOTHING for slot, _ in self._totals} | dict(self._tracks.get(function, ()))

    def read(self, function: Function) -> Reading:
        provisioner, members = self._registry.provisioner_of(function), function.pool.members
        starting, waiting = provisioner.starting if provisioner else 0, function.pool.statistics().waiting
        wanted = len(members) + starting
        if decision := self._scaler.last_decision(function):
            wanted = max(decision.replicas, min(wanted, decision.ceiling))
        counts = self._counts(function.spec.fn.id)
        levels = Levels(wanted, len(members), sum(counts[state] for state in UNFINISHED), waiting)
        condition: Condition = "ready" if members else "asleep"
        if provisioner and provisioner.failure:
            condition = "failing"
        elif any(member.busy for member in members):
            condition = "busy"
        elif not members and (starting or waiting):
            condition = "starting"
        return Reading(function, condition, levels)

    def dead_letters(self, function_ids: Iterable[str]) -> int:
        return sum(self._counts(function_id)[State.DEAD] for function_id in function_ids)

    def _follow(self, changed: Iterable[Function], removed: Iterable[Function]) -> None:
        self._fresh_until = float("-inf")
        for function in changed:
            function.history.all_calls = self._all_calls

    def _on_slot(self, spec: FunctionSpec) -> None:
        slot = slot_at(time.time())
        if len(self._registry) <= _FEW and slot != self._all_calls.timeline.number:
            _put(self._totals, slot, total([self._record(slot, each) for each in self._registry]))
        elif function := self._registry.by_id(spec.fn.id):
            self._record(slot, function)

    def _record(self, slot: int, function: Function) -> Reading:
        reading = self.read(function)
        if reading.levels != NOTHING:  # most of many functions sleep, and then take no room
            _put(self._tracks.setdefault(function, deque(maxlen=SLOTS)), slot, reading.levels)
        return reading


def total(readings: Iterable[Reading]) -> Levels:
    wanted = ready = queued = waiting = 0
    for reading in readings:
        wanted += reading.levels.wanted
        ready += reading.levels.ready
        queued += reading.levels.queued
        waiting += reading.levels.waiting
    return Levels(wanted, ready, queued, waiting)


def _put(track: _Track, slot: int, levels: Levels) -> None:
    """A slot keeps its longest lines, and its latest replicas."""
    if track and track[-1][0] == slot:
        _, old = track.pop()
        queued, waiting = max(old.queued, levels.queued), max(old.waiting, levels.waiting)
        levels = Levels(levels.wanted, levels.ready, queued, waiting)
    track.append((slot, levels))
