"""Which call a thread works for, when several run side by side.

A task inherits its context, but a thread and an executor's job do not. So the call is handed to them here.
"""

import sys
from collections.abc import Callable
from concurrent.futures import Future, ThreadPoolExecutor
from contextvars import Context
from functools import partial
from threading import Thread
from traceback import walk_stack
from typing import Any

from fdk.api import current


def follow_calls() -> None:
    """From now on, threads and jobs belong to the call that starts them."""
    start, submit = Thread.start, ThreadPoolExecutor.submit

    def start_in_call(self: Thread) -> None:
        if call := current.call.get():
            vars(self)["run"] = partial(_run_in, call, self.run)
        start(self)

    def submit_in_call(self: ThreadPoolExecutor, job: Any, /, *arguments: Any, **options: Any) -> Future[Any]:
        call = current.call.get()
        future = submit(self, _run_in, call, partial(job, *arguments, **options))
        if call:
            call.jobs.add(future)
            future.add_done_callback(call.jobs.discard)
        return future

    Thread.start = start_in_call  # type: ignore[method-assign]
    ThreadPoolExecutor.submit = submit_in_call  # type: ignore[method-assign, assignment]


def any_working(calls: list[current.Call]) -> bool:
    """Cancelling a task that waits for a thread ends the task, and leaves the thread running."""
    if any(call.jobs or (call.app_task and not call.app_task.done()) for call in calls):
        return True
    return bool(calls) and "anyio" in sys.modules and not _calls_on_anyio_threads().isdisjoint(calls)


def _calls_on_anyio_threads() -> set[current.Call | None]:
    """FastAPI runs each plain `def` on one. anyio has no hook, but its worker holds the job's context."""
    return {
        context.get(current.call)
        for top in sys._current_frames().values()
        for frame, _ in walk_stack(top)
        if frame.f_code.co_qualname == "WorkerThread.run"
        and isinstance(context := frame.f_locals.get("context"), Context)
    }


def _run_in(call: current.Call | None, work: Callable[[], object]) -> object:
    current.call.set(call)
    return work()
