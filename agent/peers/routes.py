"""The routes on which an agent takes the calls and events that its peers forward."""

import hmac
import time
from pathlib import Path

import trio

from agent.catalog.registry import Registry
from agent.dispatch.call import Call, CallError, NotDelivered
from agent.dispatch.function import Function
from agent.dispatch.pool import Member
from agent.http.exchange import Exchange
from agent.http.messages import HttpError, Response, watch_caller
from agent.http.router import Route, require, segments
from agent.http.spool import spooled
from agent.peers.forwarding import GONE, AnswerEnvelope, CallEnvelope
from agent.queue.events import broadcast
from agent.replicas.worker import WorkerReplica
from agent.tasks import in_background
from fdk.wire import find


class PeerRoutes:
    def __init__(self, registry: Registry, secret: str, spool_folder: Path) -> None:
        self._registry = registry
        self._authorization = f"Bearer {secret}".encode()
        self._spool_folder = spool_folder

    def routes(self) -> dict[str, Route]:
        return {"call": self.call, "event": self.event}

    async def call(self, exchange: Exchange, rest: bytes) -> None:
        """For one of our own workers. The other agent keeps the time, and counts the call as its own."""
        envelope = self._open(exchange)
        function_id, name = segments(exchange, rest, 2)
        function, call = self._registry.by_id(function_id), envelope.call(exchange.body)
        ours = [
            m for m in (function.pool.members if function else ()) if isinstance(m.replica, WorkerReplica)
        ]
        member = next((member for member in ours if member.replica.name == name), None)
        try:
            if function is None or member is None:
                raise NotDelivered(f"the worker {name} has left")
            with trio.move_on_after(envelope.seconds + 1):
                async with in_background(lambda: watch_caller(exchange.gone)):
                    await _run(function, member, call, exchange, envelope.seconds)
        except NotDelivered as error:
            raise HttpError(GONE, str(error)) from error

    async def event(self, exchange: Exchange, rest: bytes) -> None:
        """For the replicas that run here. The other agent queues it if none takes it anywhere."""
        event, taken = self._open(exchange).call(b""), False
        function = self._registry.by_id(*segments(exchange, rest, 1))
        async with spooled(exchange.body, self._spool_folder) as body:
            if function and not function.spec.virtual:
                taken = await broadcast(function, function.pool.members, event, body) is None
        await exchange.respond(Response(200, [AnswerEnvelope(204 if taken else 404, []).header()]))

    def admit(self, exchange: Exchange) -> None:
        if not hmac.compare_digest(find(exchange.headers, b"authorization") or b"", self._authorization):
            raise HttpError(401, "this port is for the agents that share this one's database")
        require(exchange, b"POST")

    def _open(self, exchange: Exchange) -> CallEnvelope:
        self.admit(exchange)
        return CallEnvelope.of(exchange.headers)


async def _run(function: Function, member: Member, call: Call, exchange: Exchange, seconds: float) -> None:
    async def respond(response: Response) -> None:
        envelope = AnswerEnvelope(response.status, response.headers)
        await exchange.respond(Response(200, [envelope.header()], response.body))

    deadline = time.time() + seconds
    try:
        lease = None if call.event else await function.pool.acquire(seconds, exchange.gone, member)
    except CallError as error:
        raise NotDelivered(str(error)) from error
    try:
        await member.replica.call(call, respond, deadline)
    finally:
        if lease:
            function.pool.release(lease)
