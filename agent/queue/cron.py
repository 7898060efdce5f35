"""Cron triggers: one queued call for each occurrence.

The commit that stores a call also records it as its trigger's last run, so no crash can
lose one or make two.
"""

import heapq
import math
from collections.abc import Iterable
from contextlib import suppress
from dataclasses import dataclass, field
from functools import partial
from typing import NoReturn

import trio

from agent.dispatch.call import Call
from agent.dispatch.function import Function
from agent.errors import StorageUnavailable
from agent.functions.cron import Cron, parse_cron
from agent.functions.visibility import is_private
from agent.http.messages import HttpError
from agent.observability.log import about, log
from agent.queue.enqueue import EnqueueOptions
from agent.queue.service import Queue
from agent.queue.store import QueueStore
from agent.storage.database import Transaction
from agent.tasks import Alarm, plain_nursery

_RETRY_DELAY = 5
_LONGEST_SLEEP = 10  # the wall clock can jump, as when a laptop wakes
_FAR_AHEAD = 60 * 60  # up to this, a clock that is set back is waited for, so that nothing runs twice
_AT_A_TIME = 128  # so many share a commit


@dataclass(order=True)
class _Schedule:
    due: float
    trigger_id: str
    source: str
    function: Function = field(compare=False)
    last: int | None = field(default=None, compare=False)  # its last run, once that is read
    ended: bool = field(default=False, compare=False)


def next_to_run(cron: Cron, last: int, now: float, catch_up: float) -> float:
    """Of the occurrences that were missed, those in the last `catch_up` seconds run, or else the latest."""
    if last < now - catch_up and (latest := cron.latest(now)) is not None and last < latest <= now - catch_up:
        return latest
    return next(cron.after(max(last, now - catch_up)), math.inf)


class CronTriggers:
    def __init__(self, queue: Queue, store: QueueStore, catch_up: float) -> None:
        self._queue = queue
        self._store = store
        self._catch_up = catch_up
        self._schedules: dict[str, dict[str, _Schedule]] = {}  # by function id and trigger id
        self._heap: list[_Schedule] = []
        self._ended = 0  # how many have left since the heap was last cleared of them
        self._deleted: list[str] = []  # triggers whose last runs must go, lest one return and catch up
        self._latest = -math.inf  # that the clock has shown
        self._behind = False
        self._alarm = Alarm()

    def follow(self, changed: Iterable[Function], removed: Iterable[Function]) -> None:
        known: dict[str, _Schedule] = {}
        for function in (*removed, *changed):
            known |= self._schedules.pop(function.spec.fn.id, {})
        kept = set()
        for function in changed:
            for trigger in function.spec.triggers_of("cron"):
                schedule = known.get(trigger.id)
                if schedule and schedule.source == trigger.source:
                    known.pop(trigger.id).function = function
                else:
                    schedule = _Schedule(-math.inf, trigger.id, trigger.source, function)
                    heapq.heappush(self._heap, schedule)
                self._schedules.setdefault(function.spec.fn.id, {})[trigger.id] = schedule
                kept.add(trigger.id)
        for schedule in known.values():
            schedule.ended = True
        self._ended += len(known)
        self._deleted += known.keys() - kept
        self._alarm.ring()

    async def run(self) -> NoReturn:
        while True:
            while self._deleted:
                with suppress(StorageUnavailable):
                    await self._store.database.transact(partial(_delete_last_run, self._deleted.pop()))
            self._compact(now := self._store.wall_clock())
            async with plain_nursery() as nursery:
                for _ in range(_AT_A_TIME):
                    if self._heap and self._heap[0].due <= now:
                        nursery.start_soon(self._run_due, heapq.heappop(self._heap))
            if self._heap:
                pause = self._heap[0].due - self._store.wall_clock()
                self._alarm.ring_by(trio.current_time() + min(pause, _LONGEST_SLEEP))
            await self._alarm.wait()

    def _compact(self, now: float) -> None:
        set_back = now < self._latest - _FAR_AHEAD
        self._latest = now if set_back else max(now, self._latest)
        was_behind, self._behind = self._behind, now < self._latest - _LONGEST_SLEEP
        if self._behind and not was_behind and self._heap:
            log.warning(
                "the clock has been set back, so cron triggers wait %.0f s for it", self._latest - now
            )
        if set_back or self._ended > len(self._heap) / 2:
            self._heap, self._ended = [schedule for schedule in self._heap if not schedule.ended], 0
            for schedule in self._heap if set_back else ():
                schedule.due, schedule.last = -math.inf, None
            heapq.heapify(self._heap)

    async def _run_due(self, schedule: _Schedule) -> None:
        if schedule.ended:
            return
        try:
            await self._advance(schedule)
        except (HttpError, StorageUnavailable) as error:
            log.error("a cron call must wait: %s", error, extra=about(schedule.function.spec.label))
            schedule.due = self._store.wall_clock() + _RETRY_DELAY
        heapq.heappush(self._heap, schedule)

    async def _advance(self, schedule: _Schedule) -> None:
        cron, now, spec = parse_cron(schedule.source), self._store.wall_clock(), schedule.function.spec
        self._latest = max(now, self._latest)
        if schedule.last is None:
            read = partial(_read_last_run, schedule, int(now))
            schedule.last, was_reset = await self._store.database.transact(read)
            if was_reset:
                problem = (
                    "the last run of the cron trigger %r is on record as in the future, so it starts anew"
                )
                log.warning(problem, schedule.source, extra=about(spec.label))
        schedule.due = next_to_run(cron, schedule.last, now, self._catch_up)
        if schedule.due <= now:
            moment, url = int(schedule.due), f"http://localhost/function/{spec.qualified_name}".encode()
            call = Call(b"POST", url, b"/", b"", [], b"", occurrence=moment)
            private = is_private(call.path, spec.slimfaas.paths_start_with_visibility, spec.slimfaas.private)
            options = EnqueueOptions(private, condition=partial(_record_run, schedule, moment))
            await self._queue.accept(spec, call, options)
            schedule.last, schedule.due = moment, next_to_run(cron, moment, now, self._catch_up)


def _read_last_run(schedule: _Schedule, now: int, transaction: Transaction) -> tuple[int, bool]:
    """A trigger that is new, or has a new schedule, starts from now. So does one whose last run is wrong."""
    transaction.execute(
        "INSERT INTO occurrences VALUES (?, ?, ?) ON CONFLICT (trigger_id) DO UPDATE"
        " SET source = excluded.source, last = excluded.last WHERE occurrences.source <> excluded.source",
        [schedule.trigger_id, schedule.source, now],
    )
    [(last,)] = transaction.execute(
        "SELECT last FROM occurrences WHERE trigger_id = ?", [schedule.trigger_id]
    )
    if isinstance(last, int) and last <= now + _FAR_AHEAD:
        return last, False
    transaction.execute("UPDATE occurrences SET last = ? WHERE trigger_id = ?", [now, schedule.trigger_id])
    return now, True


def _delete_last_run(trigger_id: str, transaction: Transaction) -> None:
    transaction.execute("DELETE FROM occurrences WHERE trigger_id = ?", [trigger_id])


def _record_run(schedule: _Schedule, moment: int, transaction: Transaction) -> bool:
    trigger_id = schedule.trigger_id
    # Another agent may have deleted the row, when the trigger left its own folder.
    restore = "INSERT INTO occurrences VALUES (?, ?, ?) ON CONFLICT DO NOTHING"
    transaction.execute(restore, [trigger_id, schedule.source, schedule.last])
    behind = "trigger_id = ? AND last < ?"
    if not transaction.execute(f"SELECT 1 FROM occurrences WHERE {behind} FOR UPDATE", [trigger_id, moment]):
        return False
    transaction.execute(f"UPDATE occurrences SET last = ? WHERE {behind}", [moment, trigger_id, moment])
    return True
