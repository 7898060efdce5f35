"""Removing what is no longer needed: old results, and the bodies of calls that are over."""

import math
from contextlib import suppress
from functools import partial
from typing import NoReturn

import trio

from agent.errors import StorageUnavailable
from agent.ids import time_of_uuid
from agent.queue.large_bodies import delete_pieces, find_orphans
from agent.queue.lifecycle import State
from agent.queue.store import QueueStore
from agent.queue.transaction import QueueTransaction, RecordChange
from agent.settings import Limits
from agent.storage.damaged_rows import UNREADABLE
from agent.tasks import Alarm

_AT_A_TIME = 200
_LEAST_PAUSE = 1  # so that expiries, which are as frequent as calls were, share commits
_SPARE_ROOM = 0.1
_LONGEST_UPLOAD = 24 * 60 * 60
_LONGEST_PAUSE = 10 * 60  # the clock can jump


class Cleanup:
    def __init__(self, store: QueueStore, limits: Limits) -> None:
        self._store = store
        self._limits = limits
        self._bodies: set[str] = set()
        self._alarm = Alarm()

    def discard_body(self, call_id: str) -> None:
        self._bodies.add(call_id)
        self._alarm.ring()

    def notice(self, change: RecordChange) -> None:
        if change.new and change.new.state is not State.SUCCEEDED:
            return
        if change.old and change.old.spooled and change.old.state is not State.SUCCEEDED:
            self.discard_body(change.old.id)
        if change.new:
            self._alarm.ring_by(trio.current_time() + (0 if self._overfull else self._limits.result_ttl))

    async def run(self, *, task_status: trio.TaskStatus[None]) -> NoReturn:
        orphans = await find_orphans(self._store.database)
        # Another agent may be receiving a body at this moment.
        before = self._store.clock() - _LONGEST_UPLOAD if self._store.lease else math.inf
        for call_id in orphans:
            with suppress(*UNREADABLE):
                self._bodies.update([call_id] if time_of_uuid(call_id) < before else [])
        task_status.started()
        while True:
            try:
                for call_id in list(self._bodies):
                    await delete_pieces(self._store.database, call_id)
                    self._bodies.discard(call_id)
                pause = await self._expire()
            except StorageUnavailable:  # those who were trying to write have said so
                pause = 0
            self._alarm.ring_by(trio.current_time() + max(pause, _LEAST_PAUSE))
            await self._alarm.wait()

    @property
    def _overfull(self) -> bool:
        return self._store.sizes[State.SUCCEEDED] > self._limits.max_results

    async def _expire(self) -> float:
        """Returns the seconds until the next result expires."""
        store, limits = self._store, self._limits
        keep = limits.max_results * (1 - _SPARE_ROOM if self._overfull else 1)
        while (excess := store.sizes[State.SUCCEEDED] - keep) > 0:
            largest = max(store.sizes_of, key=lambda each: store.sizes_of[each][State.SUCCEEDED])
            if not await store.transact(partial(_remove_excess, largest, excess)):
                break
        while store.sizes[State.SUCCEEDED] > 0:
            cutoff = store.clock() - limits.result_ttl
            if (oldest := await store.transact(partial(_remove_expired, cutoff))) is not None:
                return min(oldest - cutoff, _LONGEST_PAUSE)
        return math.inf


def _remove_excess(function_id: str, excess: float, tables: QueueTransaction) -> bool:
    """From the function whose results take the most room, so that it cannot push out the others'."""
    for record in tables.earliest(function_id, State.SUCCEEDED, _AT_A_TIME):
        if excess > 0:
            tables.remove(record)
            excess -= record.size
    return bool(tables.changes)


def _remove_expired(cutoff: float, tables: QueueTransaction) -> float | None:
    """Returns when the oldest that is left had finished, or None if more may have to go."""
    records = tables.oldest_successes(_AT_A_TIME)
    for record in records:
        if record.due > cutoff:
            return record.due
        tables.remove(record)
    return None if records else math.inf
