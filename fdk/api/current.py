"""The call that this code belongs to, so that its lines carry the call's id, and its calls the trace."""

from __future__ import annotations

from contextvars import ContextVar

TYPE_CHECKING = False
if TYPE_CHECKING:
    from asyncio import Task
    from concurrent.futures import Future

    from fdk.api.request import Request


class Call:
    """One of several that run side by side."""

    def __init__(self) -> None:
        self.request: Request | None = None  # while it runs
        self.id: str | None = None
        self.tag = b""  # for its lines
        # The work that has to end if the agent gives the call up.
        self.app_task: Task[None] | None = None
        self.jobs: set[Future[object]] = set()


# With one call at a time, every thread belongs to that call, so a plain variable has it.
request: Request | None = None

# With more, each task and thread knows its own.
is_concurrent = False
call: ContextVar[Call | None] = ContextVar("fdk.call", default=None)


def trace_headers() -> list[tuple[str, str]]:
    """Its W3C trace context. A tracestate means nothing without its traceparent."""
    running = request
    if is_concurrent:
        running = own.request if (own := call.get()) else None
    if running is None or "traceparent" not in running.headers:
        return []
    return [
        (name, value) for name in ("traceparent", "tracestate") for value in running.headers.get_all(name)
    ]
