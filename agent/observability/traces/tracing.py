"""Where calls meet a tracer, if there is one. Without one, trace headers pass like any others."""

from collections.abc import Iterator
from contextlib import contextmanager
from typing import Protocol

from agent.dispatch.call import Call
from agent.functions.spec import FunctionSpec


class CallSpan(Protocol):
    def explain(self, problem: str) -> None:
        """Say why the call got no response."""

    def end(self, status: int, started: float, cold: bool) -> None:
        """`started` is when it got a replica, on trio's clock, or infinity."""


class HandOverSpan(Protocol):
    def end(self, problem: str | None) -> None: ...


class Tracer(Protocol):
    """Starting a span gives the call new headers, which name that span as the parent of what follows."""

    def start_call(self, spec: FunctionSpec, call: Call) -> CallSpan: ...

    def start_hand_over(self, spec: FunctionSpec, call: Call) -> HandOverSpan: ...


tracer: Tracer | None = None  # one for the process, like the log


@contextmanager
def handing_over(spec: FunctionSpec, call: Call) -> Iterator[None]:
    """Around queueing a call or publishing an event, so that all its tries share a parent."""
    span, problem = tracer and tracer.start_hand_over(spec, call), None
    try:
        yield
    except Exception as error:
        problem = str(error)
        raise
    finally:
        if span:
            span.end(problem)
