"""Removing containers, now or once the engine is back: its restart ends them, and leaves them behind."""

from contextlib import suppress
from functools import partial
from typing import TYPE_CHECKING, NoReturn

import trio

from agent.builds.docker_client import EngineRefused, engine_errors
from agent.errors import UserError
from agent.observability.log import log
from agent.runtimes.docker.engine import Engine
from agent.tasks import Alarm

if TYPE_CHECKING:
    from docker import APIClient

_FIRST_PAUSE, _LONGEST_PAUSE = 1, 30
_TASK = "removing a container"


class Remover:
    def __init__(self, engine: Engine) -> None:
        self._engine = engine
        self._left: set[str] = set()
        self._alarm = Alarm()

    async def remove(self, name: str) -> bool:
        """Whether it is gone already."""
        try:
            await self._engine.ask(_TASK, partial(_remove, name))
        except UserError as error:
            log.warning("the container %s will be removed later: %s", name, error)
            self._left.add(name)
            self._alarm.ring_by(trio.current_time() + _FIRST_PAUSE)
            return False
        return True

    async def keep_trying(self) -> NoReturn:
        pause = _FIRST_PAUSE
        while True:
            await self._alarm.wait()
            for name in list(self._left):
                with suppress(UserError):
                    await self._engine.follow(_TASK, partial(_remove, name))
                    self._left.remove(name)
            pause = min(2 * pause, _LONGEST_PAUSE) if self._left else _FIRST_PAUSE
            if self._left:
                self._alarm.ring_by(trio.current_time() + pause)


def _remove(name: str, api: "APIClient") -> None:
    try:
        with engine_errors(_TASK):
            api.remove_container(name, v=True, force=True)
    except EngineRefused as error:
        if error.status not in (404, 409):  # gone, or going
            raise
