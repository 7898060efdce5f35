"""The tracer's interface, and this process's tracer. Without one, trace headers pass like any others."""

from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any, Protocol


class TracedCall(Protocol):
    id: str
    method: bytes
    path: bytes
    headers: list[tuple[bytes, bytes]]
    event: str
    occurrence: int | None

    @property
    def try_info(self) -> Any: ...


class CallSpan(Protocol):
    def explain(self, problem: str) -> None:
        """Say why the call got no response."""

    def end(self, status: int, started: float, cold: bool) -> None:
        """`started` is when it got a replica, on trio's clock, or infinity."""


class PublishSpan(Protocol):
    def end(self, problem: str | None) -> None: ...


class Tracer(Protocol):
    """Starting a span gives the call new headers, which name that span as the parent of what follows."""

    def start_call(self, function: str, call: TracedCall) -> CallSpan: ...

    def start_publish(self, function: str, call: TracedCall) -> PublishSpan: ...


tracer: Tracer | None = None  # one for the process, like the log


@contextmanager
def publishing(function: str, call: TracedCall) -> Iterator[None]:
    """Around queueing a call or publishing an event, so that all its tries share a parent."""
    span, problem = tracer and tracer.start_publish(function, call), None
    try:
        yield
    except Exception as error:
        problem = str(error)
        raise
    finally:
        if span:
            span.end(problem)
