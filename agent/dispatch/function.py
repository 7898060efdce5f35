"""The path of one call: wait for a replica, run on it against the clock, answer the caller."""

import logging
import time

import trio

from agent.dispatch.call import Call, Caller, CallError, NotDelivered, TimedOut
from agent.dispatch.pool import Place, Pool
from agent.functions.spec import Clocks, FunctionSpec
from agent.http.messages import Response
from agent.log import about, log

_DELIVERY_ATTEMPTS = 3


class Function:
    """A function that can be called. Its spec may be replaced; its pool and waiting calls stay."""

    def __init__(self, spec: FunctionSpec, pool: Pool) -> None:
        self.spec = spec
        self.pool = pool

    async def call(self, call: Call, caller: Caller, clocks: Clocks, place: Place = None) -> None:
        call.caller_gone = caller.gone
        try:
            response = await self._deliver(call, caller, clocks, place)
        except CallError as error:
            # A refusal under load is the caller's news; logging each would add to the load.
            level = logging.DEBUG if error.status == 503 else logging.ERROR
            log.log(level, "%d: %s", error.status, error, extra=about(self.spec.label, call.id))
            raise
        if response is not None:
            await caller.respond(response)

    async def _deliver(self, call: Call, caller: Caller, clocks: Clocks, place: Place) -> Response | None:
        for _ in range(_DELIVERY_ATTEMPTS - 1):
            try:
                return await self._run(call, caller, clocks, place)
            except NotDelivered:
                continue
        return await self._run(call, caller, clocks, place)

    async def _run(self, call: Call, caller: Caller, clocks: Clocks, place: Place) -> Response | None:
        """A streamed response is passed on here. A whole one is returned, to free the replica first."""
        whole = None

        async def respond(response: Response) -> None:
            nonlocal whole
            if isinstance(response.body, bytes):
                whole = response
            else:
                await caller.respond(response)

        lease = await self.pool.acquire(clocks.wait, caller.gone, place)
        try:
            with trio.move_on_after(clocks.run):
                await lease.member.replica.call(call, respond, time.time() + clocks.run)
                return whole
            raise TimedOut(f"the function timed out after {clocks.run:g} s")
        finally:
            self.pool.release(lease)
