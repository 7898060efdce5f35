"""The storage of an agent that shares PostgreSQL with others, and the loops that keep them in step."""

import hashlib
import math
import secrets
import socket
from collections.abc import AsyncIterator
from contextlib import asynccontextmanager, suppress
from dataclasses import replace
from functools import partial
from typing import Any, NoReturn

import trio

from agent.catalog.registry import Registry
from agent.catalog.worker_registry import WorkerRegistry
from agent.dispatch.call import Call
from agent.dispatch.function import Function
from agent.errors import StorageUnavailable, UserError
from agent.http.router import Router
from agent.http.server import Server, listen
from agent.http.spool import Spool
from agent.peers.backend import Backend
from agent.peers.membership_and_leader import SCALER, Membership, PeerState
from agent.peers.peer_checks import PeerChecks
from agent.peers.remote_replicas import RemoteReplicas
from agent.peers.routes import PeerRoutes
from agent.peers.shared_catalog import SharedCatalog
from agent.peers.shared_loads import SharedLoads
from agent.peers.shared_samples import SharedSamples
from agent.peers.shared_tokens import SharedTokens
from agent.queue.lifecycle import UNFINISHED
from agent.queue.postgres_store import SETTLED, WORK, PostgresQueueStore
from agent.queue.service import Queue
from agent.rollouts.service import Rollouts
from agent.runtimes.runtime import Runtime
from agent.scaling.service import Scaling
from agent.settings import DEFAULT_PEER_PORT, Settings
from agent.storage.data_folder import DataFolder
from agent.storage.postgres_primitives import agree_on, open_shared

_QUEUE_CHECK_INTERVAL = 1
_QUICK_CALL = 0.05
_CLAIMED_AHEAD = 8


class PostgresBackend(Backend):
    in_data_folder = False

    def __init__(
        self,
        settings: Settings,
        membership: Membership,
        tokens: SharedTokens,
        secret: str,
        listeners: list[trio.SocketListener],
        data: DataFolder,
    ) -> None:
        super().__init__(
            PostgresQueueStore(membership.database, membership, membership.notifications.send, self._quota),
            tokens,
        )
        self.membership = membership
        self._tokens = tokens
        self._secret = secret  # by which agents know each other
        self._data = data
        self._listeners = listeners
        self._limits = settings.limits
        self._served = trio.Event()
        self._max_head = 4 * settings.limits.max_head  # a call's head travels in base64, its target twice
        host = settings.advertise or (
            socket.gethostname() if settings.host in ("0.0.0.0", "::") else settings.host
        )
        self._address = host, listeners[0].socket.getsockname()[1]
        self._draining = False

    def new_catalog(self, *parts: Any) -> SharedCatalog:
        self._catalog = SharedCatalog(self.membership, *parts)
        return self._catalog

    def leads(self) -> bool:
        return self.membership.holds(SCALER) and self.membership.connected

    def is_disconnected(self) -> bool:
        return not self.membership.connected

    async def join_peers(
        self,
        nursery: trio.Nursery,
        runtime: Runtime,
        registry: Registry,
        queue: Queue,
        worker_registry: WorkerRegistry,
        scaling: Scaling,
        rollouts: Rollouts,
    ) -> None:
        membership, catalog, samples = self.membership, self._catalog, scaling.samples
        membership.can_scale = runtime.can_scale
        calls = PeerRoutes(registry, self._secret, self._data.path)
        checks = PeerChecks(nursery, membership, catalog, rollouts, self._secret, self._limits)
        rollouts.ask_peers = checks.ask
        routes = Router(calls.routes() | checks.routes(calls.admit))
        self._server = Server(routes, replace(self._limits, max_head=self._max_head))
        self._remote = RemoteReplicas(nursery, membership, worker_registry, self._secret, self._max_head)
        loads = SharedLoads(membership, registry) if runtime.shares_replicas else None
        if loads:
            scaling.scaler.on_wake = membership.publish_now
            nursery.start_soon(SharedSamples(membership, samples, scaling.sampler).run)

        def describe() -> PeerState:
            served = catalog.served.values()
            return PeerState(
                *self._address,
                draining=self._draining,
                served=[name for spec in served for name in (spec.fn.name, spec.qualified_name)],
                worker_groups=self._remote.own_worker_groups(),
                loads=loads.own() if loads else {},
                metrics=sorted(samples.requested) if loads else [],
                tokens_version=self._tokens.version,
            )

        membership.describe = describe
        membership.notifications.on(WORK, queue.wake)
        membership.notifications.on(SETTLED, partial(queue.wake, check_claims=True))
        for service in (
            membership.notifications.run,
            membership.run,
            catalog.follow,
            self._tokens.follow,
            self._serve_peers,
            partial(self._watch_queue, queue),
        ):
            nursery.start_soon(service)
        membership.publish_now()
        await membership.heartbeat()

    async def _serve_peers(self) -> None:
        await self._server.run(self._listeners)
        self._served.set()

    async def wait_drained(self) -> None:
        self._server.drain()
        await self._served.wait()

    def drain(self) -> None:
        self._draining = True
        self.membership.publish_now()

    async def pass_event_on(self, function: Function, event: Call, body: Spool) -> bool:
        if function.shares_replicas:  # then all of them are in our own pool
            return False
        return await self._remote.pass_event_on(function, event, body)

    def _quota(self, function: Function) -> float:
        spec = function.spec
        if not function.shares_replicas:  # no more than we could run, so that others get some
            load = function.pool.statistics()
            room = max(spec.bounds.maximum, sum(member.replica.capacity for member in function.pool.members))
            if not (load.finished and load.last_run_seconds < _QUICK_CALL):
                return room
            # Quick calls are claimed ahead, or their replicas would spend most of the time waiting for us.
            return room * _CLAIMED_AHEAD if self.membership.peers else math.inf
        # One agent delivers for each such function, since only then does the limit for a pod hold.
        agents = self.membership.peers | {self.membership.id: self.membership.published}

        def rank(agent_id: str) -> tuple[bool, bool, bytes]:
            state = agents[agent_id]
            digest = hashlib.sha256(f"{agent_id} {spec.fn.id}".encode()).digest()
            return not state.draining, spec.fn.name in state.worker_groups, digest

        return spec.slimfaas.number_parallel_request if max(agents, key=rank) == self.membership.id else 0

    async def _watch_queue(self, queue: Queue) -> NoReturn:
        """For what no notification tells of: a lease that runs out, or room that another agent has left."""
        while True:
            await trio.sleep(_QUEUE_CHECK_INTERVAL)
            with suppress(StorageUnavailable):
                await queue.refresh()
                for function_id, counts in self.store.counts.items():
                    if any(map(counts.get, UNFINISHED)):
                        queue.wake(function_id)


@asynccontextmanager
async def open_postgres_backend(url: str, settings: Settings, data: DataFolder) -> AsyncIterator[Backend]:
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
            yield PostgresBackend(settings, membership, tokens, secret, listeners, data)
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
