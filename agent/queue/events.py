"""Delivering an event to every replica of a subscriber. What no replica takes goes into the queue."""

import time
from collections.abc import Awaitable, Callable, Iterable
from dataclasses import replace

import trio

from agent.dispatch.call import Call, CallError, NotDelivered
from agent.dispatch.function import Function
from agent.dispatch.pool import Member
from agent.functions.spec import Clocks
from agent.http.messages import HttpError, Response, discard
from agent.http.spool import Spool
from agent.ids import new_id
from agent.observability import access_log
from agent.observability.log import about, log
from agent.queue.enqueue import EnqueueOptions
from agent.queue.lifecycle import Try
from agent.queue.service import Queue
from agent.tasks import plain_nursery

# Gives an event to a function's replicas on other agents, and says whether any took it.
PeerDelivery = Callable[[Function, Call, Spool], Awaitable[bool]]


async def deliver_event(
    queue: Queue, function: Function, event: Call, body: Spool, to_peers: PeerDelivery | None = None
) -> None:
    """Returns when every delivery has ended. Raises only if the event had to be queued and could not be."""
    failed: list[Try] | None = []
    taken_by_peer = False

    async def pass_on() -> None:
        nonlocal taken_by_peer
        taken_by_peer = to_peers is not None and await to_peers(function, event, body)

    try:
        async with plain_nursery() as nursery:
            nursery.start_soon(pass_on)
            failed = await broadcast(function, function.pool.members, event, body)
    finally:  # also when the agent's stop cuts it short, as the publisher may have had its 204
        if failed is not None and not taken_by_peer:
            options = EnqueueOptions(private=True, failed=failed)
            with trio.CancelScope(shield=True):
                await queue.accept(function.spec, replace(event, body=body.reader()), options)


async def broadcast(
    function: Function, members: Iterable[Member | None], event: Call, body: Spool
) -> list[Try] | None:
    """None if some replica took the event, and else the tries that it has had. A member of None is any."""
    deliveries = [_Delivery(function, member, event, body) for member in members]
    async with plain_nursery() as nursery:
        for delivery in deliveries:
            nursery.start_soon(delivery.run)
    missed = [delivery for delivery in deliveries if not delivery.succeeded]
    if len(missed) == len(deliveries):
        return min((delivery.failed for delivery in missed), key=len, default=[])
    for member in filter(None, (delivery.member for delivery in missed)):
        message = "the replica %s missed the event %r"
        log.warning(message, member.replica.name, event.event, extra=about(function.spec.label))
    return None


class _Delivery:
    def __init__(self, function: Function, member: Member | None, event: Call, body: Spool) -> None:
        self.member = member
        self.succeeded = False
        self.failed: list[Try] = []
        self._function = function
        self._event = event
        self._body = body
        self._status = 0

    def gone(self) -> bool:
        return False  # the publisher's leaving does not take its event back

    async def respond(self, response: Response) -> None:
        await discard(response.body)
        self._status = response.status

    async def run(self) -> None:
        retries = self._function.spec.slimfaas.configuration.default_publish
        clocks = self._function.spec.clocks(retries)
        deadline = trio.current_time() + clocks.wait  # no try starts after this
        while outcome := await self._try(Clocks(deadline - trio.current_time(), clocks.run)):
            if outcome.succeeded:
                self.succeeded = True
                return
            self.failed.append(outcome)
            delay = retries.delay_after(len(self.failed), outcome.status)
            if (
                delay is None
                or (self.member and self.member.retired)
                or trio.current_time() + delay > deadline
            ):
                return
            await trio.sleep(delay)

    async def _try(self, clocks: Clocks) -> Try | None:
        """None if the replica was never reached."""
        call, started_at = replace(self._event, body=self._body.reader(), id=new_id()), time.time()
        try:
            if self.member and self._function.spec.virtual:  # an event takes none of a worker's capacity
                with trio.fail_after(clocks.run):
                    await self.member.replica.call(call, self.respond, started_at + clocks.run)
                if access_log.enabled:
                    self._function.log_access(call, self._status, time.time() - started_at)
            else:
                await self._function.call(call, self, clocks, self.member)
        except (NotDelivered, trio.TooSlowError):
            return None
        except HttpError as error:
            if error.status == 503:
                return None
            traceback = error.traceback if isinstance(error, CallError) else ""
            return Try(started_at, time.time(), error.status, str(error), call.revision, traceback)
        return Try(started_at, time.time(), self._status, revision=call.revision)
