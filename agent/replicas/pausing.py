"""A replica that is frozen between calls, so that its background work uses no processor."""

from collections.abc import AsyncIterator
from contextlib import asynccontextmanager
from typing import NoReturn, Protocol

import trio

from agent.dispatch.call import Call, NotDelivered
from agent.dispatch.replica import Replica
from agent.errors import UserError
from agent.http.messages import Respond
from agent.observability.log import log
from agent.tasks import Alarm

PAUSE_AFTER = 0.05  # as in Fn


class Pausable(Protocol):
    """Each of these raises `UserError` if it cannot be done."""

    async def pause(self) -> None: ...

    async def resume(self) -> None: ...


class PausingReplica:
    def __init__(self, replica: Replica, instance: Pausable, *, stays_awake: bool = False) -> None:
        """One that `stays_awake` is paused only until its first use."""
        self.host = replica.host if stays_awake else None  # it answers there only while it is thawed
        self.name, self.capacity, self.lost = replica.name, replica.capacity, replica.lost
        self._replica = replica
        self._instance = instance
        self._switching = trio.Lock()
        self._paused = False
        self._active = 0
        self._pause_at = trio.current_time() + PAUSE_AFTER
        self._alarm = Alarm()

    async def call(self, call: Call, respond: Respond, deadline: float) -> None:
        self._active += 1
        try:
            await self.resume()
            await self._replica.call(call, respond, deadline)
        finally:
            self._active -= 1
            self._pause_at = trio.current_time() + PAUSE_AFTER
            self._alarm.ring_by(self._pause_at)

    async def pause_now(self) -> None:
        await self._instance.pause()
        self._paused = True

    @asynccontextmanager
    async def resumed(self) -> AsyncIterator[Replica]:
        await self.resume()
        self._pause_at = trio.current_time() + PAUSE_AFTER
        self._alarm.ring_by(self._pause_at)
        yield self

    async def pause_when_idle(self) -> None:
        try:
            await self._keep_pausing()
        except UserError as error:
            log.warning("the replica %s is left running between calls: %s", self.name, error)

    async def _keep_pausing(self) -> NoReturn:
        while True:
            async with self._switching:
                if not self._active and not self._paused:
                    if trio.current_time() < self._pause_at:
                        self._alarm.ring_by(self._pause_at)
                    else:
                        await self.pause_now()
            await self._alarm.wait()

    async def resume(self) -> None:
        async with self._switching:
            if self._paused:
                try:
                    await self._instance.resume()
                except UserError as error:
                    self.lost.set()
                    raise NotDelivered(str(error)) from error
                self._paused = False
