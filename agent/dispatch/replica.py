"""What the pool needs of anything that runs a function's code."""

from collections.abc import Callable
from contextlib import AbstractAsyncContextManager
from typing import Protocol

import trio

from agent.dispatch.call import Call
from agent.http.messages import Respond


class Replica(Protocol):
    name: str
    host: str | None  # its network address, if it has one to itself
    capacity: int  # calls at a time
    lost: trio.Event  # set once it can take no more calls

    async def call(self, call: Call, respond: Respond, deadline: float) -> None:
        """Run `call` and give its response to `respond`, or raise a `CallError`.

        This is cancelled at `deadline`, in Unix time, which is passed only to tell the function.
        """


# Each entry gives a new replica that is ready, or raises a `CallError`. Leaving stops it.
Starter = Callable[[], AbstractAsyncContextManager[Replica]]
