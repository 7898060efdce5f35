"""The blocking Docker SDK, kept off the event loop."""

import math
import re
import threading
from collections.abc import Callable
from typing import TYPE_CHECKING, TypeVar

import trio

from agent.builds.docker_client import EngineRefused, connect, engine_errors

if TYPE_CHECKING:
    from docker import APIClient

T = TypeVar("T")

_OTHER_VERSION = re.compile(r"client version \S+ is too (old|new)")


class Engine:
    """Connects on first use, and again after a failure to."""

    def __init__(self) -> None:
        self._api: APIClient | None = None
        self._connecting = threading.Lock()
        self._requests = trio.CapacityLimiter(16)
        self._streams = trio.CapacityLimiter(math.inf)  # bounded by the containers and builds they follow

    async def ask(self, task: str, action: Callable[["APIClient"], T]) -> T:
        """A request that is finished even if we are cancelled, so that its effect is never unknown."""
        return await trio.to_thread.run_sync(self._run, task, action, limiter=self._requests)

    async def follow(self, task: str, action: Callable[["APIClient"], T]) -> T:
        """A request that may take long, and is left to itself if we are cancelled."""
        return await trio.to_thread.run_sync(
            self._run, task, action, limiter=self._streams, abandon_on_cancel=True
        )

    def _run(self, task: str, action: Callable[["APIClient"], T]) -> T:
        try:
            return self._try(task, action)
        except EngineRefused as error:
            if not (error.status == 400 and _OTHER_VERSION.search(str(error))):
                raise
        self._api = None  # the SDK agrees on a version only once, and the engine has been replaced since
        return self._try(task, action)

    def _try(self, task: str, action: Callable[["APIClient"], T]) -> T:
        with self._connecting:
            api = self._api = self._api or connect()
        with engine_errors(task):
            return action(api)
