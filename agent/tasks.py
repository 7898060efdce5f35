"""Small companions to trio's nurseries and cancel scopes."""

import math
from collections.abc import AsyncIterator, Awaitable, Callable
from contextlib import asynccontextmanager

import trio


@asynccontextmanager
async def plain_nursery() -> AsyncIterator[trio.Nursery]:
    """A nursery that raises its first error bare, so that an ordinary `except` can catch it."""
    try:
        async with trio.open_nursery() as nursery:
            yield nursery
    except BaseExceptionGroup as group:
        error: BaseException | None = group.subgroup(Exception)
        if error is None:
            raise
        while isinstance(error, BaseExceptionGroup):
            error = error.exceptions[0]
        assert error is not None
        raise error from error.__cause__


@asynccontextmanager
async def beside(task: Callable[[], Awaitable[object]]) -> AsyncIterator[None]:
    """Run `task` for no longer than the block. If it fails, the block ends with its error."""
    async with plain_nursery() as nursery:
        nursery.start_soon(task)
        yield
        nursery.cancel_scope.cancel()


class Alarm:
    """One task's sleep, which others can shorten. Asking for no earlier time costs one comparison."""

    def __init__(self) -> None:
        self._deadline = math.inf
        self._scope: trio.CancelScope | None = None

    def ring(self) -> None:
        self.ring_by(-math.inf)

    def ring_by(self, deadline: float) -> None:
        if deadline < self._deadline:
            self._deadline = deadline
            if self._scope is not None:
                self._scope.deadline = deadline

    async def wait(self) -> None:
        try:
            with trio.CancelScope(deadline=self._deadline) as self._scope:
                await trio.sleep_forever()
        finally:
            self._scope, self._deadline = None, math.inf
