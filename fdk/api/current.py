"""The call that this process is running, so that the calls it makes can carry on its trace."""

from __future__ import annotations

TYPE_CHECKING = False
if TYPE_CHECKING:
    from fdk.api.request import Request

# Not a context variable: there is one call at a time, and the threads that it starts belong to it.
request: Request | None = None


def trace_headers() -> list[tuple[str, str]]:
    """Its W3C trace context. A tracestate means nothing without its traceparent."""
    running = request
    if running is None or "traceparent" not in running.headers:
        return []
    return [
        (name, value) for name in ("traceparent", "tracestate") for value in running.headers.get_all(name)
    ]
