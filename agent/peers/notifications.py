"""Notifications between agents, over LISTEN and NOTIFY. One can be lost, so listeners also poll.

They are sent apart from the changes that they tell of, and gathered: a commit that notifies takes
a lock on the whole server.
"""

from collections import defaultdict
from collections.abc import Awaitable, Callable
from contextlib import suppress
from itertools import islice
from typing import TYPE_CHECKING, NoReturn

import trio

from agent.errors import StorageUnavailable
from agent.tasks import Alarm, in_background

if TYPE_CHECKING:
    from agent.storage.postgres import PostgresDatabase

_HINTS_PER_NOTICE = 200  # which takes 8,000 bytes at most
_LEAST_PAUSE = 0.01


class Notifications:
    def __init__(self, database: "PostgresDatabase", agent_id: str) -> None:
        self._database = database
        self._id = agent_id
        self._unsent: dict[str, None] = {}
        self._listeners: defaultdict[str, list[Callable[[str], None]]] = defaultdict(list)
        self._alarm = Alarm()

    def send(self, topic: str, key: str = "") -> None:
        self._unsent[f"{topic} {key}"] = None
        self._alarm.ring()

    def on(self, topic: str, listener: Callable[[str], None]) -> None:
        self._listeners[topic].append(listener)

    def alarm(self, topic: str) -> Alarm:
        alarm = Alarm()
        self.on(topic, lambda _: alarm.ring())
        return alarm

    async def poll(self, topic: str, interval: float, check: Callable[[], Awaitable[None]]) -> NoReturn:
        """Run `check` at each notification, and at intervals for one that was lost."""
        alarm = self.alarm(topic)
        while True:
            alarm.ring_by(trio.current_time() + interval)
            await alarm.wait()
            with suppress(StorageUnavailable):
                await check()

    async def run(self) -> NoReturn:
        async with in_background(lambda: self._database.listen(self._receive)):
            while True:
                await self._alarm.wait()
                await self.flush()
                await trio.sleep(_LEAST_PAUSE)

    async def flush(self) -> None:
        hints, self._unsent = iter(self._unsent), {}
        with suppress(StorageUnavailable):
            while some := list(islice(hints, _HINTS_PER_NOTICE)):
                await self._database.notify("\n".join([self._id, *some]))

    def _receive(self, notice: str) -> None:
        sender, *hints = notice.split("\n")
        for hint in hints if sender != self._id else ():
            topic, _, key = hint.partition(" ")
            for listener in self._listeners.get(topic, ()):
                listener(key)
