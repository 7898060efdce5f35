"""The path of one call: wait for a replica, run on it against the clock, answer the caller."""

import logging
import math
import time
from dataclasses import dataclass
from functools import partial

import trio

from agent.dispatch.call import Busy, Call, Caller, CallError, NotDelivered, TimedOut, Unavailable
from agent.dispatch.counters import CallCounters
from agent.dispatch.history import Entry, History
from agent.dispatch.pool import Member, Place, Pool
from agent.functions.spec import Clocks, FunctionSpec
from agent.http.messages import HttpError, Respond, Response
from agent.http.tunnel import GOING_AWAY, Switched
from agent.observability import access_log
from agent.observability.log import about, log
from agent.observability.traces import tracing
from agent.tasks import in_background

_MOST_DELIVERIES = 3


@dataclass(slots=True)
class _CallProgress:
    """One call on its way through. A streamed response is passed on, and a whole one kept for later."""

    caller: Caller
    arrived: float
    entry: Entry
    started: float = math.inf
    cold: bool = False
    status: int = 499  # unless it gets further, it was cancelled
    problem: str = ""
    whole: Response | None = None
    switched: bool = False  # to a WebSocket. It was measured then, and holds its replica until it closes.

    async def respond(self, response: Response) -> None:
        self.status = response.status
        if isinstance(response.body, bytes):
            self.whole = response
        else:
            await self.caller.respond(response)


class Function:
    """A function that can be called. Its spec may be replaced; its pool and waiting calls stay."""

    def __init__(self, spec: FunctionSpec, pool: Pool) -> None:
        self.spec = spec
        self.pool = pool
        self.counters = CallCounters()
        self.history = History()
        self.shares_replicas = spec.virtual  # whether other agents call the same ones
        self.calls_out = 0  # the calls of its replicas to other functions that are not answered yet
        self.live_uploads = 0  # its calls that were passed on while their bodies were still arriving

    @property
    def capacity(self) -> int:
        """The calls that it could run at a time."""
        spec = self.spec
        if spec.virtual:
            return sum(member.replica.capacity for member in self.pool.members)
        return spec.bounds.maximum * spec.concurrency

    async def call(self, call: Call, caller: Caller, clocks: Clocks, place: Place = None) -> None:
        call.caller_gone = caller.gone
        now = trio.current_time()
        progress = _CallProgress(caller, now, self.history.arrived(self.spec, call, now))
        span = tracing.tracer and tracing.tracer.start_call(self.spec.label, call)
        try:
            await self._deliver(call, progress, clocks, place)
        except HttpError as error:
            progress.status, progress.problem = error.status, str(error)
            if span:
                span.explain(str(error))
            if isinstance(error, CallError):
                # A refusal under load is reported to the caller; logging each would add to the load.
                level = logging.DEBUG if error.status == 503 else logging.ERROR
                extra = about(self.spec.label, call.id, call.revision or self.spec.revision)
                log.log(level, "%d: %s", error.status, error, extra=extra)
            raise
        finally:
            if not progress.switched:
                self._measure(call, progress)
            if span:
                span.end(progress.status, progress.started, progress.cold)
        if progress.whole is not None:  # the replica is free by now, however slowly the caller reads
            await caller.respond(progress.whole)

    async def _deliver(self, call: Call, progress: _CallProgress, clocks: Clocks, place: Place) -> None:
        losses = 0
        while True:
            try:
                return await self._run(call, progress, clocks, place)
            except Busy:
                if trio.current_time() >= progress.arrived + clocks.wait:
                    raise Unavailable(f"no replica became free within {clocks.wait:g} s") from None
            except NotDelivered:
                losses += 1
                if losses == _MOST_DELIVERIES:
                    raise

    async def _run(self, call: Call, progress: _CallProgress, clocks: Clocks, place: Place) -> None:
        lease = await self.pool.acquire(clocks.wait, call.caller_gone, place, nested=call.nested)
        progress.started, progress.cold = lease.since, lease.member.joined > progress.arrived
        call.revision = self.spec.revision
        self.history.started(progress.entry, lease)
        try:
            with trio.move_on_after(clocks.run + self.pool.extra_run_time) as clock:
                call.clock = clock
                respond: Respond = progress.respond
                if call.websocket:
                    respond = partial(self._after_handshake, call, progress, lease.member, clock)
                return await lease.member.replica.call(call, respond, time.time() + clocks.run)
            raise TimedOut(f"the function timed out after {clocks.run:g} s")
        finally:
            self.pool.release(lease)

    async def _after_handshake(
        self, call: Call, progress: _CallProgress, member: Member, clock: trio.CancelScope, response: Response
    ) -> None:
        if not isinstance(response, Switched):
            return await progress.respond(response)

        async def close_when_retired() -> None:  # or an old version could live for ever
            await member.leaving.wait()
            response.tunnel.close(GOING_AWAY, "the replica is leaving")

        clock.deadline = math.inf
        await trio.lowlevel.checkpoint_if_cancelled()  # it may have just run out
        progress.status, progress.switched = response.status, True
        self._measure(call, progress)
        async with in_background(close_when_retired):
            return await progress.caller.respond(response)

    def _measure(self, call: Call, progress: _CallProgress) -> None:
        counters, now = self.counters, trio.current_time()
        wait = min(progress.started, now) - progress.arrived
        counters.statuses[progress.status] += 1
        counters.waits.add(wait)
        seconds = now - progress.arrived - (wait if call.try_info else 0)  # nobody awaits a queued call
        counters.calls.add(seconds)
        counters.cold_calls += progress.cold
        self.history.ended(progress.entry, now, progress.status, progress.problem)
        if access_log.enabled:
            self.log_access(call, progress.status, seconds)

    def log_access(self, call: Call, status: int, seconds: float) -> None:
        extra = about(self.spec.label, call.id, call.revision or self.spec.revision)
        try_number = call.try_info.number if call.try_info else 0
        access_log.write(call.method, call.url, status, seconds, extra, try_number)
