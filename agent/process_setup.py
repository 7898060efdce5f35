"""What a long-running command needs of its own process: signals, descriptors and the garbage collector."""

import gc
import resource
import signal
from collections.abc import AsyncIterator, Callable
from contextlib import AbstractContextManager, asynccontextmanager, suppress

import trio

from agent.observability.log import log
from agent.tasks import in_background


def stop_signals() -> AbstractContextManager[AsyncIterator[int]]:
    """Closing the terminal counts, except under nohup."""
    hangup = [] if signal.getsignal(signal.SIGHUP) is signal.SIG_IGN else [signal.SIGHUP]
    return trio.open_signal_receiver(signal.SIGINT, signal.SIGTERM, *hangup)


@asynccontextmanager
async def draining_on(
    signals: AsyncIterator[int], drain: Callable[[], None], grace: float
) -> AsyncIterator[None]:
    """The first signal calls `drain`, and leaves the block `grace` seconds to end. The second ends it."""

    async def watch() -> None:
        await anext(signals)
        log.info("stopping: running calls have %g s to finish. Press Ctrl-C again to end them now.", grace)
        drain()
        scope.deadline = trio.current_time() + grace
        await anext(signals)
        scope.cancel()

    with trio.CancelScope() as scope:
        async with in_background(watch):
            yield


def collect_garbage_less() -> None:
    """A call's objects go by their reference counts, so searching them for cycles is mostly in vain."""
    gc.freeze()
    gc.set_threshold(20_000, 10, 10)


def allow_many_files() -> None:
    """The usual limit of 256 or 1024 is below our own on connections."""
    soft, hard = resource.getrlimit(resource.RLIMIT_NOFILE)
    wanted = 10240 if hard == resource.RLIM_INFINITY else min(hard, 65536)
    with suppress(ValueError, OSError):
        resource.setrlimit(resource.RLIMIT_NOFILE, (max(soft, wanted), hard))
