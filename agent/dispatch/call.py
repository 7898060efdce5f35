"""A call, whoever made it, and the ways in which it fails."""

from collections.abc import Callable
from dataclasses import dataclass, field
from typing import Protocol, Self

import trio

from agent.http.messages import Body, HttpError, Response
from agent.ids import new_id
from fdk.wire import Headers


@dataclass(frozen=True, slots=True)
class TryInfo:
    """Which try at a queued call this is."""

    number: int
    last: bool
    # Set if the try is ended from elsewhere, as by a callback, so that no answer is needed.
    settled: trio.Event = field(default_factory=trio.Event, compare=False)


@dataclass(slots=True)
class Call:
    method: bytes
    url: bytes
    path: bytes  # what follows the function's name or trigger, as it was sent
    query: bytes
    headers: Headers  # the caller's end-to-end headers
    body: Body
    params: bytes = b""  # a trigger's parameters, as a query string
    direct: bool = False  # Fn's /invoke: a payload and its headers, not an HTTP request to pass on
    websocket: bool = False  # a handshake, to which a web server may answer `Switched`
    event: str = ""  # the name of the event that it delivers
    occurrence: int | None = None  # the Unix time for which a cron trigger made it
    token_name: str = ""  # of the token that its caller showed
    client: str = ""  # its caller's IP address, if it came over the network
    nested: bool = False  # a replica made it, and keeps its memory while it waits
    try_info: TryInfo | None = None
    caller_gone: Callable[[], bool] = lambda: False  # for a replica that can cancel at no cost
    revision: int = 0  # of the function, when the call got its replica
    refusals: int = 0  # how many replicas were `Busy`
    clock: trio.CancelScope | None = None  # its timeout, once it runs, which a debugger may suspend
    id: str = field(default_factory=new_id)


class Caller(Protocol):
    """Whoever awaits a call's response."""

    async def respond(self, response: Response) -> None:
        """Take the response. A streamed body can be read only until this returns."""

    def gone(self) -> bool:
        """Whether the response is no longer wanted."""


class CallError(HttpError):
    """The call got no response from its function."""

    traceback = ""  # of the function's exception. It may hold secrets, so it is no part of the response.

    def with_traceback_of(self, other: "CallError") -> Self:
        self.traceback = other.traceback
        return self


class Failed(CallError):
    """The function raised, crashed, or broke its contract."""

    def __init__(self, message: str) -> None:
        super().__init__(502, message)


class NotDelivered(Failed):
    """The replica was lost before it saw the call, so another may take it."""


class Busy(NotDelivered):
    """Another agent's call has the replica. It says so at once only a few times to each call."""


class Interrupted(CallError):
    """Something between the agent and the function was lost, such as the engine or another agent."""


class Unavailable(CallError):
    """There is no capacity for the call."""

    def __init__(self, message: str) -> None:
        super().__init__(503, message, [(b"Retry-After", b"1")])


def platform_unavailable(message: str) -> Interrupted:
    return Interrupted(503, message, [(b"Retry-After", b"1")])


class TimedOut(CallError):
    def __init__(self, message: str) -> None:
        super().__init__(504, message)
