"""This agent as one of several: its parts that are shared, and what it tells the others."""

import hashlib
import secrets
import socket
from collections.abc import AsyncIterator
from contextlib import asynccontextmanager, suppress
from dataclasses import replace
from functools import partial
from typing import NoReturn

import trio

from agent.catalog.registry import Registry
from agent.catalog.worker_registry import Roster
from agent.dispatch.call import Call
from agent.dispatch.function import Function
from agent.errors import UserError
from agent.http.server import Handler, Server, listen
from agent.http.spool import Spool
from agent.observability.metrics.samples import SampleStore
from agent.peers.membership import SCALER, Membership, Presence
from agent.peers.remote_replicas import Mirror
from agent.peers.shared_catalog import SharedCatalog
from agent.peers.shared_loads import SharedLoads
from agent.peers.shared_samples import SharedSamples
from agent.peers.shared_tokens import SharedTokens
from agent.queue.lifecycle import UNFINISHED
from agent.queue.postgres_store import SETTLED, WORK, SharedLedger
from agent.queue.service import Queue
from agent.scaling.sampler import Sampler
from agent.scaling.scaler import Scaler
from agent.settings import DEFAULT_PEER_PORT, Settings
from agent.storage.coordination import agree_on, open_shared
from agent.storage.data_folder import DataFolder
from agent.storage.database import StorageUnavailable

_QUEUE_CHECK_INTERVAL = 1
_QUICK_CALL = 0.05
_CLAIMED_AHEAD = 8


class Cluster:
    def __init__(
        self,
        settings: Settings,
        membership: Membership,
        tokens: SharedTokens,
        secret: str,
        listeners: list[trio.SocketListener],
    ) -> None:
        self.membership = membership
        self.tokens = tokens
        self.secret = secret  # by which agents know each other
        self._listeners = listeners
        self._limits = settings.limits
        self._served = trio.Event()
        self._max_head = 4 * settings.limits.max_head  # a call's head travels in base64, its target twice
        self.ledger = SharedLedger(membership.database, membership, membership.bus.tell, self._quota)
        self._on_kubernetes = settings.runtime == "kubernetes"
        host = settings.advertise or (
            socket.gethostname() if settings.host in ("0.0.0.0", "::") else settings.host
        )
        self._address = host, listeners[0].socket.getsockname()[1]
        self._draining = False

    def leads(self) -> bool:
        return self.membership.holds(SCALER) and self.membership.connected

    def cut_off(self) -> bool:
        return not self.membership.connected

    def _shares_replicas(self, function: Function) -> bool:
        return function.spec.virtual or (self._on_kubernetes and not function.spec.source)

    async def start(
        self,
        nursery: trio.Nursery,
        *,
        registry: Registry,
        catalog: SharedCatalog,
        queue: Queue,
        roster: Roster,
        scaler: Scaler,
        sampler: Sampler,
        samples: SampleStore,
    ) -> None:
        membership = self.membership
        self._mirror = Mirror(nursery, membership, roster, self.secret, self._max_head)
        loads = SharedLoads(membership, registry) if self._on_kubernetes else None
        if loads:
            scaler.on_wake = membership.share_now
            nursery.start_soon(SharedSamples(membership, samples, sampler).run)

        def describe() -> Presence:
            served = catalog.served.values()
            return Presence(
                *self._address,
                draining=self._draining,
                served=[name for spec in served for name in (spec.fn.name, spec.qualified_name)],
                crews=self._mirror.own_crews(),
                loads=loads.own() if loads else {},
                metrics=sorted(samples.requested) if loads else [],
                tokens_version=self.tokens.version,
            )

        membership.describe = describe
        membership.bus.on(WORK, queue.look_again)
        membership.bus.on(SETTLED, partial(queue.look_again, check_claims=True))
        for service in (
            membership.bus.run,
            membership.run,
            catalog.follow,
            self.tokens.follow,
            partial(self._watch_queue, queue),
        ):
            nursery.start_soon(service)
        membership.share_now()
        await membership.beat()

    async def serve_peers(self, routes: Handler) -> None:
        self._server = Server(routes, replace(self._limits, max_head=self._max_head))
        await self._server.run(self._listeners)
        self._served.set()

    async def wait_drained(self) -> None:
        """Until the calls that other agents have handed us are over."""
        self._server.drain()
        await self._served.wait()

    def drain(self) -> None:
        self._draining = True
        self.membership.share_now()

    async def pass_event_on(self, function: Function, event: Call, body: Spool) -> bool:
        if self._shares_replicas(function):  # then all of them are in our own pool
            return False
        return await self._mirror.pass_event_on(function, event, body)

    def _quota(self, function: Function) -> float:
        spec = function.spec
        if not self._shares_replicas(function):  # no more than we could run, so that others get some
            load = function.pool.statistics()
            room = max(spec.bounds.maximum, sum(member.replica.capacity for member in function.pool.members))
            # Quick calls are claimed ahead, or their replicas would spend most of the time waiting for us.
            return room * (_CLAIMED_AHEAD if load.finished and load.last_run_seconds < _QUICK_CALL else 1)
        # One agent delivers for each such function, since only then does the limit for a pod hold.
        agents = self.membership.peers | {self.membership.id: self.membership.said}

        def fitness(agent_id: str) -> tuple[bool, bool, bytes]:
            presence = agents[agent_id]
            lot = hashlib.sha256(f"{agent_id} {spec.fn.id}".encode()).digest()
            return not presence.draining, spec.fn.name in presence.crews, lot

        return spec.slimfaas.number_parallel_request if max(agents, key=fitness) == self.membership.id else 0

    async def _watch_queue(self, queue: Queue) -> NoReturn:
        """For what no notification tells of: a lease that runs out, or room that another agent has left."""
        while True:
            await trio.sleep(_QUEUE_CHECK_INTERVAL)
            with suppress(StorageUnavailable):
                await queue.refresh()
                for function_id, counts in self.ledger.counts.items():
                    if any(map(counts.get, UNFINISHED)):
                        queue.look_again(function_id)


@asynccontextmanager
async def open_cluster(url: str, settings: Settings, data: DataFolder) -> AsyncIterator[Cluster]:
    async with open_shared(url) as database:
        membership = Membership(database)
        tokens = SharedTokens(membership, settings, data)
        try:
            await tokens.open()
            secret = await database.transact(partial(agree_on, "peer-secret", secrets.token_hex(24)))
        except StorageUnavailable as error:
            raise UserError(str(error)) from error
        listeners = await _listen_for_peers(settings)
        try:
            yield Cluster(settings, membership, tokens, secret, listeners)
        finally:
            for listener in listeners:
                listener.socket.close()
            await membership.leave()


async def _listen_for_peers(settings: Settings) -> list[trio.SocketListener]:
    """Any port will do, since we tell the others which. A fixed one suits firewalls."""
    if settings.peer_port is None:
        with suppress(UserError):
            return await listen(settings.host, DEFAULT_PEER_PORT)
    return await listen(settings.host, settings.peer_port or 0, port_option="--peer-port")
