"""Where calls meet a tracer, if there is one. Without one, trace headers pass like any others."""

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
    def attempt(self) -> Any: ...


class CallSpan(Protocol):
    def explain(self, problem: str) -> None:
        """Say why the call got no response."""

    def end(self, status: int, started: float, cold: bool) -> None:
        """`started` is when it got a replica, on trio's clock, or infinity."""


class HandOverSpan(Protocol):
    def end(self, problem: str | None) -> None: ...


class Tracer(Protocol):
    """Starting a span gives the call new headers, which name that span as the parent of what follows."""

    def start_call(self, function: str, call: TracedCall) -> CallSpan: ...

    def start_hand_over(self, function: str, call: TracedCall) -> HandOverSpan: ...


tracer: Tracer | None = None  # one for the process, like the log


@contextmanager
def handing_over(function: str, call: TracedCall) -> Iterator[None]:
    """Around queueing a call or publishing an event, so that all its tries share a parent."""
    span, problem = tracer and tracer.start_hand_over(function, call), None
    try:
        yield
    except Exception as error:
        problem = str(error)
        raise
    finally:
        if span:
            span.end(problem)
