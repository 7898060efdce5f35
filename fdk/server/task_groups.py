"""The tasks of a server that runs calls side by side, on asyncio or on trio."""

from collections.abc import AsyncIterator, Callable, Coroutine, Iterator
from concurrent.futures import ThreadPoolExecutor
from contextlib import AbstractContextManager, asynccontextmanager, contextmanager, suppress
from typing import Any, NamedTuple

Work = Callable[[], Coroutine[Any, Any, Any]]
Cancel = Callable[[], object]


class Tasks(NamedTuple):
    spawn: Callable[[Work], object]
    cancellable: Callable[[], AbstractContextManager[Cancel]]  # a block, and what ends it from another task
    run_from_thread: Callable[[Work], Any]


@asynccontextmanager
async def on_asyncio(threads: int) -> AsyncIterator[Tasks]:
    """Leaving the block cancels the tasks. `threads` is for `asyncio.to_thread`."""
    import asyncio

    loop = asyncio.get_running_loop()
    # asyncio's own executor has 6 threads on 2 cores, and the other calls would wait for those.
    if getattr(loop, "_default_executor", None) is None:
        loop.set_default_executor(ThreadPoolExecutor(max(threads, 32), "asyncio"))
    running: set[asyncio.Task[Any]] = set()

    def spawn(work: Work) -> None:
        running.add(task := loop.create_task(work()))
        task.add_done_callback(running.discard)

    @contextmanager
    def cancellable() -> Iterator[Cancel]:
        task = asyncio.current_task()
        assert task
        with suppress(asyncio.CancelledError):
            yield task.cancel

    try:
        yield Tasks(spawn, cancellable, lambda work: asyncio.run_coroutine_threadsafe(work(), loop).result())
    finally:
        for task in running:
            task.cancel()


@asynccontextmanager
async def on_trio(threads: int) -> AsyncIterator[Tasks]:
    import trio

    token, limiter = trio.lowlevel.current_trio_token(), trio.to_thread.current_default_thread_limiter()
    limiter.total_tokens = max(threads, limiter.total_tokens)

    @contextmanager
    def cancellable() -> Iterator[Cancel]:
        with trio.CancelScope() as scope:
            yield scope.cancel

    async with trio.open_nursery() as nursery:
        yield Tasks(
            nursery.start_soon, cancellable, lambda work: trio.from_thread.run(work, trio_token=token)
        )
        nursery.cancel_scope.cancel()
