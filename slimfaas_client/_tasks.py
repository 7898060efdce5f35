"""The task group that owns the handlers.

On asyncio it is asyncio's own. That starts a task in a fifth of anyio's time, and cancels it once, as
handlers written for asyncio expect: under anyio, each `await` in a `finally` block is cancelled too.
"""

import asyncio
from collections.abc import AsyncIterator, Awaitable, Callable, Coroutine
from contextlib import asynccontextmanager
from typing import Any, Protocol

import anyio
from anyio.abc import TaskGroup

Job = Callable[..., Coroutine[Any, Any, None]]


def on_asyncio() -> bool:
    return anyio.get_cancelled_exc_class() is asyncio.CancelledError


class Stoppable(Protocol):
    def on_abort(self, stop_after: Callable[[float], None] | None) -> None:
        """Take the function that cancels the handler after a delay, or None once it has ended."""


class Tasks(Protocol):
    def start(self, job: Job, *arguments: object) -> None: ...

    async def run(self, handler: Awaitable[object], owner: Stoppable | None = None) -> object:
        """Await a handler in the current task, which `owner` may cancel meanwhile."""


class _AnyioTasks:
    def __init__(self, group: TaskGroup) -> None:
        self._group = group

    def start(self, job: Job, *arguments: object) -> None:
        self._group.start_soon(job, *arguments)

    async def run(self, handler: Awaitable[object], owner: Stoppable | None = None) -> object:
        if owner is None:
            return await handler
        with anyio.CancelScope() as scope:

            def stop_after(delay: float) -> None:
                scope.deadline = anyio.current_time() + delay

            owner.on_abort(stop_after)
            try:
                return await handler
            finally:
                owner.on_abort(None)
        return None


class _AsyncioTasks:
    def __init__(self, group: asyncio.TaskGroup) -> None:
        self._group = group

    def start(self, job: Job, *arguments: object) -> None:
        running = job(*arguments)
        try:
            self._group.create_task(running)
        except RuntimeError:  # a call arrived just as run_forever() was cancelled
            running.close()

    async def run(self, handler: Awaitable[object], owner: Stoppable | None = None) -> object:
        task = asyncio.current_task()
        assert task is not None
        timers: list[asyncio.TimerHandle] = []
        if owner is not None:
            owner.on_abort(lambda delay: timers.append(task.get_loop().call_later(delay, task.cancel)))
        try:
            return await handler
        except asyncio.CancelledError as error:
            if task.cancelling():
                raise
            # Awaiting a cancelled task raises this too, and the call still needs its answer.
            raise RuntimeError("the handler awaited something that was cancelled") from error
        finally:
            if owner is not None:
                owner.on_abort(None)
            for timer in timers:
                timer.cancel()


class _Leave(Exception):
    """Raising is the only way to cancel an asyncio.TaskGroup."""


@asynccontextmanager
async def open_tasks() -> AsyncIterator[Tasks]:
    """Whatever still runs when the block ends is cancelled."""
    if on_asyncio():
        try:
            async with asyncio.TaskGroup() as native:
                yield _AsyncioTasks(native)
                raise _Leave
        except* _Leave:
            pass
    else:
        async with anyio.create_task_group() as group:
            yield _AnyioTasks(group)
            group.cancel_scope.cancel()
