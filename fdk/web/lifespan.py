"""An ASGI app's life: its startup, the tasks that run its calls, and its shutdown."""

import asyncio
import logging
from collections.abc import Coroutine, Mapping
from typing import Any

from fdk.server.loader import LoadError
from fdk.web.exchange import App

# The agent kills a replica 2 s after asking it to stop, and the app's own shutdown needs a share.
_BACKGROUND_GRACE = 1

_log = logging.getLogger("fn")


class Lifespan:
    def __init__(self, app: App) -> None:
        self.state: dict[str, Any] = {}
        self._app = app
        self._calls: set[asyncio.Task[None]] = set()

    def spawn(self, call: Coroutine[Any, Any, None]) -> asyncio.Task[None]:
        self._calls.add(task := asyncio.create_task(call))
        task.add_done_callback(self._calls.discard)
        return task

    async def start(self) -> None:
        self.state = {}
        self._call = _LifespanCall(self._app, self.state)
        if not await self._call.announce("lifespan.startup"):
            raise LoadError("the app's startup failed")

    async def stop(self) -> None:
        if self._calls and (unfinished := (await asyncio.wait(self._calls, timeout=_BACKGROUND_GRACE))[1]):
            _log.warning("stopping, so cancelling the work left by %d earlier calls", len(unfinished))
            for task in unfinished:
                task.cancel()
            await asyncio.sleep(0)  # no longer: one that is in a thread cannot be cancelled
        await self._call.announce("lifespan.shutdown")


class _LifespanCall:
    """The app's one call with a lifespan scope."""

    def __init__(self, app: App, state: dict[str, Any]) -> None:
        self._events: asyncio.Queue[dict[str, str]] = asyncio.Queue()
        self._event = ""
        self._took_part = False
        self._failed = False
        self._task = asyncio.create_task(self._run(app, state))

    async def announce(self, event: str) -> bool:
        """False if the app says that it failed. One that just returns or raises has no lifespan."""
        self._event, self._answered = event, asyncio.get_running_loop().create_future()
        self._events.put_nowait({"type": event})
        await asyncio.wait([self._answered, self._task], return_when=asyncio.FIRST_COMPLETED)
        if self._failed or event == "lifespan.shutdown":  # an app that still waits for an event gets none
            self._task.cancel()
            await asyncio.wait([self._task], timeout=_BACKGROUND_GRACE)
        return not self._failed

    async def _run(self, app: App, state: dict[str, Any]) -> None:
        scope = {"type": "lifespan", "asgi": {"version": "3.0", "spec_version": "2.0"}, "state": state}
        try:
            await app(scope, self._receive, self._send)
        except (Exception, SystemExit):
            if self._took_part and not self._failed:
                _log.warning("the app raised in its lifespan, and is served without one", exc_info=True)

    async def _receive(self) -> dict[str, str]:
        self._took_part = True
        return await self._events.get()

    async def _send(self, message: Mapping[str, Any]) -> None:
        event, _, outcome = message["type"].rpartition(".")
        if event != self._event or outcome not in ("complete", "failed") or self._answered.done():
            self._took_part = event.startswith("lifespan")  # or else it took the scope for a request's
            raise RuntimeError(f"{message['type']} is no answer to {self._event}")
        if outcome == "failed":
            self._failed = True
            _log.error("%s failed: %s", event, message.get("message") or "the app gave no reason")
        self._answered.set_result(None)
