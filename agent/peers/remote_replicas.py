"""Adding other agents' workers to our pools, and forwarding events to their replicas."""

import time
from contextlib import suppress
from dataclasses import replace

import trio

from agent.catalog.worker_registry import WorkerRegistry, name_is_taken, require_same
from agent.dispatch.call import Call
from agent.dispatch.function import Function
from agent.errors import UserError
from agent.http.messages import HttpError, Response
from agent.http.spool import Spool
from agent.observability.log import about, log
from agent.peers.forwarding import PeerClient, RemoteWorker
from agent.peers.membership_and_leader import Membership, PeerState, WorkerGroup
from agent.peers.shared_catalog import deployed_names
from agent.replicas.worker import WorkerReplica
from agent.storage.database import Transaction
from slimfaas_client import wire


class RemoteReplicas:
    def __init__(
        self,
        nursery: trio.Nursery,
        membership: Membership,
        worker_registry: WorkerRegistry,
        secret: str,
        max_head: int,
    ) -> None:
        self._nursery = nursery
        self._membership = membership
        self._worker_registry = worker_registry
        self._secret = secret
        self._max_head = max_head
        self._clients: dict[str, PeerClient] = {}
        self._workers: dict[tuple[str, str], RemoteWorker] = {}  # by agent and name
        worker_registry.reserve, worker_registry.on_change = self._reserve, membership.publish_now
        membership.followers.append(self._follow)

    def own_worker_groups(self) -> dict[str, WorkerGroup]:
        worker_groups = {}
        for given, members in self._worker_registry.own():
            ours = [member.replica for member in members if isinstance(member.replica, WorkerReplica)]
            names = [replica.name for replica in ours if not replica.lost.is_set()]
            worker_groups[given.function_name] = WorkerGroup(wire.register_payload(given), names)
        return worker_groups

    async def pass_event_on(self, function: Function, event: Call, body: Spool) -> bool:
        """Whether a replica of another agent's took it."""
        statuses = []
        clocks = function.spec.clocks(function.spec.slimfaas.configuration.default_publish)

        async def record_status(response: Response) -> None:
            statuses.append(response.status)

        async def send(client: PeerClient) -> None:
            seconds = clocks.wait + clocks.run
            try:
                with trio.move_on_after(seconds):
                    await client.send(
                        f"/event/{function.spec.fn.id}",
                        replace(event, body=body.reader()),
                        record_status,
                        time.time() + seconds,
                    )
            except HttpError as error:
                log.warning(
                    "another agent missed the event %r: %s",
                    event.event,
                    error,
                    extra=about(function.spec.label),
                )

        async with trio.open_nursery() as nursery:
            for client in self._clients.values():
                nursery.start_soon(send, client)
        return 204 in statuses

    async def _reserve(self, given: wire.Registration) -> None:
        name = given.function_name

        def check(transaction: Transaction, peers: list[PeerState]) -> None:
            if name in deployed_names(transaction) or any(name in peer.served for peer in peers):
                raise name_is_taken(name)
            for group in filter(None, (peer.worker_groups.get(name) for peer in peers)):
                require_same(wire.read_register(group.registration), given)

        await self._membership.heartbeat(check)

    def _follow(self) -> None:
        peers = self._membership.peers
        for agent_id in self._clients.keys() - peers.keys():
            self._clients.pop(agent_id).kill()
        for agent_id in peers.keys() - self._clients.keys():
            self._clients[agent_id] = PeerClient(
                (peers[agent_id].host, peers[agent_id].port), self._secret, self._max_head
            )
            self._nursery.start_soon(self._clients[agent_id].maintain)

        wanted = {
            (agent_id, name): group
            for agent_id, state in peers.items()
            for group in state.worker_groups.values()
            if not state.draining
            for name in group.workers
        }
        # The new ones first, so that a function whose workers have moved does not vanish in between.
        old, self._workers = self._workers, {}
        for (agent_id, name), group in wanted.items():
            known = old.get((agent_id, name))
            if known and not known.lost.is_set():
                self._workers[agent_id, name] = old.pop((agent_id, name))
            else:
                self._adopt(agent_id, name, wire.read_register(group.registration))
        for worker in old.values():
            worker.lost.set()

    def _adopt(self, agent_id: str, name: str, given: wire.Registration) -> None:
        with suppress(UserError):  # a function from a PATH of ours may have the name
            function = self._worker_registry.adopt(given)
            worker = RemoteWorker(
                self._clients[agent_id], function.spec.fn.id, name, given.parallel_requests_per_pod
            )
            self._workers[agent_id, name] = worker
            self._nursery.start_soon(self._serve, function, worker)

    async def _serve(self, function: Function, worker: RemoteWorker) -> None:
        async with trio.open_nursery() as nursery:
            nursery.start_soon(function.pool.serve, worker)
            await worker.lost.wait()
            self._worker_registry.leave(function, own=False)
