"""Helpers for trio: background tasks, a sleep that others can shorten, and batching."""

import math
import time
from collections.abc import AsyncIterator, Awaitable, Callable, Iterable
from contextlib import asynccontextmanager
from dataclasses import dataclass, field
from typing import Generic, TypeVar

import trio

T = TypeVar("T")
R = TypeVar("R")

_SLICE = 0.001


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
async def in_background(task: Callable[[], Awaitable[object]]) -> AsyncIterator[None]:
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


@dataclass(slots=True)
class _Batch(Generic[T, R]):
    items: list[T] = field(default_factory=list)
    done: trio.Event = field(default_factory=trio.Event)
    outcome: list[R] | Exception = field(default_factory=list)


class Batches(Generic[T, R]):
    """Work that costs less in bulk. What is submitted while one batch runs shares the next."""

    def __init__(self, work: Callable[[list[T]], Awaitable[list[R]]], most: int) -> None:
        self._work = work
        self._most = most
        self._lock = trio.Lock()
        self._open: _Batch[T, R] | None = None

    async def submit(self, item: T) -> R:
        """Cancellation waits for the outcome, since the others in the batch go on."""
        if self._open is None or len(self._open.items) == self._most:
            self._open = _Batch()
        batch, place = self._open, len(self._open.items)
        batch.items.append(item)
        with trio.CancelScope(shield=True):
            await (batch.done.wait() if place else self._run(batch))
        if isinstance(batch.outcome, Exception):
            raise batch.outcome
        return batch.outcome[place]

    async def _run(self, batch: _Batch[T, R]) -> None:
        async with self._lock:
            if self._open is batch:
                self._open = None
            try:
                batch.outcome = await self._work(batch.items)
            except Exception as error:
                batch.outcome = error
            batch.done.set()


async def in_slices(items: Iterable[T]) -> AsyncIterator[T]:
    """For a long loop with nothing to await, which would otherwise keep calls waiting."""
    due = time.perf_counter() + _SLICE
    for item in items:
        yield item
        if time.perf_counter() > due:
            # A call takes several turns of the event loop, so one checkpoint would not let it through.
            await trio.sleep(_SLICE)
            due = time.perf_counter() + _SLICE
