"""Cron triggers: one queued call for each occurrence.

The commit that stores a call also moves its trigger's mark past that occurrence, so no crash can
lose one or make two.
"""

import math
from collections.abc import Iterable
from contextlib import suppress
from dataclasses import dataclass
from functools import partial
from typing import NoReturn

import trio

from agent.dispatch.call import Call
from agent.dispatch.function import Function
from agent.functions.cron import Cron, parse_cron
from agent.functions.visibility import is_private
from agent.http.messages import HttpError
from agent.log import about, log
from agent.queue.intake import Terms
from agent.queue.ledger import Ledger
from agent.queue.service import Queue
from agent.storage.database import StorageUnavailable, Transaction
from agent.tasks import Alarm

_AFTER_TROUBLE = 5
_LONGEST_SLEEP = 30  # the wall clock can jump, as when a laptop wakes


@dataclass(eq=False)
class _Timetable:
    trigger_id: str
    source: str
    function: Function
    last: int | None = None  # the mark, once it has been read
    due: float = -math.inf


def next_to_run(cron: Cron, last: int, now: float, catch_up: float) -> float:
    """Of the occurrences that were missed, those in the last `catch_up` seconds run, or else the latest."""
    latest = cron.latest(now)
    if latest is not None and last < latest <= now - catch_up:
        return latest
    return next(cron.after(max(last, now - catch_up)), math.inf)


class CronTriggers:
    def __init__(self, queue: Queue, ledger: Ledger, catch_up: float) -> None:
        self._queue = queue
        self._ledger = ledger
        self._catch_up = catch_up
        self._timetables: dict[tuple[str, str], _Timetable] = {}
        self._deleted: list[str] = []  # triggers whose marks must go, lest one return and catch up
        self._alarm = Alarm()

    def offer(self, functions: Iterable[Function]) -> None:
        known, self._timetables = self._timetables, {}
        for function in functions:
            for trigger in function.spec.triggers_of("cron"):
                key = trigger.id, trigger.source
                self._timetables[key] = known.get(key) or _Timetable(*key, function)
                self._timetables[key].function = function
        self._deleted += {key[0] for key in known} - {key[0] for key in self._timetables}
        self._alarm.ring()

    async def run(self) -> NoReturn:
        while True:
            while self._deleted:
                with suppress(StorageUnavailable):
                    await self._ledger.database.transact(partial(_delete_mark, self._deleted.pop()))
            for key, timetable in list(self._timetables.items()):
                if timetable.due <= self._ledger.clock() and key in self._timetables:
                    try:
                        await self._advance(timetable)
                    except (HttpError, StorageUnavailable) as error:
                        log.error(
                            "a cron call must wait: %s", error, extra=about(timetable.function.spec.label)
                        )
                        timetable.due = self._ledger.clock() + _AFTER_TROUBLE
            if self._timetables:
                pause = min(timetable.due for timetable in self._timetables.values()) - self._ledger.clock()
                self._alarm.ring_by(trio.current_time() + min(pause, _LONGEST_SLEEP))
            await self._alarm.wait()

    async def _advance(self, timetable: _Timetable) -> None:
        cron, now = parse_cron(timetable.source), self._ledger.clock()
        if timetable.last is None:
            timetable.last = await self._ledger.database.transact(partial(_read_mark, timetable, int(now)))
        timetable.due = next_to_run(cron, timetable.last, now, self._catch_up)
        if timetable.due <= now:
            spec, moment = timetable.function.spec, int(timetable.due)
            url = f"http://localhost/function/{spec.qualified_name}".encode()
            call = Call(b"POST", url, b"/", b"", [], b"", occurrence=moment)
            private = is_private(call.path, spec.slimfaas.paths_start_with_visibility, spec.slimfaas.private)
            terms = Terms(private, condition=partial(_move_mark, timetable, moment))
            await self._queue.accept(spec, call, terms)
            timetable.last = moment


def _read_mark(timetable: _Timetable, now: int, transaction: Transaction) -> int:
    """A trigger that is new, or has a new schedule, starts from now."""
    transaction.execute(
        "INSERT INTO occurrences VALUES (?, ?, ?) ON CONFLICT (trigger_id) DO UPDATE"
        " SET source = excluded.source, last = excluded.last WHERE occurrences.source <> excluded.source",
        [timetable.trigger_id, timetable.source, now],
    )
    [(last,)] = transaction.execute(
        "SELECT last FROM occurrences WHERE trigger_id = ?", [timetable.trigger_id]
    )
    return int(last)


def _delete_mark(trigger_id: str, transaction: Transaction) -> None:
    transaction.execute("DELETE FROM occurrences WHERE trigger_id = ?", [trigger_id])


def _move_mark(timetable: _Timetable, moment: int, transaction: Transaction) -> bool:
    trigger_id = timetable.trigger_id
    # Another agent may have deleted the mark, when the trigger left its own folder.
    restore = "INSERT INTO occurrences VALUES (?, ?, ?) ON CONFLICT DO NOTHING"
    transaction.execute(restore, [trigger_id, timetable.source, timetable.last])
    behind = "trigger_id = ? AND last < ?"
    if not transaction.execute(f"SELECT 1 FROM occurrences WHERE {behind} FOR UPDATE", [trigger_id, moment]):
        return False
    transaction.execute(f"UPDATE occurrences SET last = ? WHERE {behind}", [moment, trigger_id, moment])
    return True
