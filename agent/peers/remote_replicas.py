"""The other agents' workers, in our own pools; and events for the other agents' own replicas."""

import time
from contextlib import suppress
from dataclasses import replace

import trio

from agent.catalog.worker_registry import Roster, name_is_taken, require_same
from agent.dispatch.call import Call
from agent.dispatch.function import Function
from agent.errors import UserError
from agent.http.messages import HttpError, Response
from agent.http.spool import Spool
from agent.observability.log import about, log
from agent.peers.forwarding import Link, RemoteWorker
from agent.peers.membership import Crew, Membership, Presence
from agent.peers.shared_catalog import deployed_names
from agent.replicas.worker import WorkerReplica
from agent.storage.database import Transaction
from slimfaas_client import wire


class Mirror:
    def __init__(
        self, nursery: trio.Nursery, membership: Membership, roster: Roster, secret: str, max_head: int
    ) -> None:
        self._nursery = nursery
        self._membership = membership
        self._roster = roster
        self._secret = secret
        self._max_head = max_head
        self._links: dict[str, Link] = {}
        self._workers: dict[tuple[str, str], RemoteWorker] = {}  # by agent and name
        roster.reserve, roster.on_change = self._reserve, membership.share_now
        membership.followers.append(self._follow)

    def own_crews(self) -> dict[str, Crew]:
        crews = {}
        for given, members in self._roster.own():
            ours = [member.replica for member in members if isinstance(member.replica, WorkerReplica)]
            names = [replica.name for replica in ours if not replica.lost.is_set()]
            crews[given.function_name] = Crew(wire.register_payload(given), names)
        return crews

    async def pass_event_on(self, function: Function, event: Call, body: Spool) -> bool:
        """Whether a replica of another agent's took it."""
        statuses = []
        clocks = function.spec.clocks(function.spec.slimfaas.configuration.default_publish)

        async def note(response: Response) -> None:
            statuses.append(response.status)

        async def send(link: Link) -> None:
            seconds = clocks.wait + clocks.run
            try:
                with trio.move_on_after(seconds):
                    await link.send(
                        f"/event/{function.spec.fn.id}",
                        replace(event, body=body.reader()),
                        note,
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
            for link in self._links.values():
                nursery.start_soon(send, link)
        return 204 in statuses

    async def _reserve(self, given: wire.Registration) -> None:
        name = given.function_name

        def check(transaction: Transaction, peers: list[Presence]) -> None:
            if name in deployed_names(transaction) or any(name in peer.served for peer in peers):
                raise name_is_taken(name)
            for crew in filter(None, (peer.crews.get(name) for peer in peers)):
                require_same(wire.read_register(crew.registration), given)

        await self._membership.beat(check)

    def _follow(self) -> None:
        peers = self._membership.peers
        for agent_id in self._links.keys() - peers.keys():
            self._links.pop(agent_id).kill()
        for agent_id in peers.keys() - self._links.keys():
            self._links[agent_id] = Link(
                (peers[agent_id].host, peers[agent_id].port), self._secret, self._max_head
            )
            self._nursery.start_soon(self._links[agent_id].keep_house)

        wanted = {
            (agent_id, name): crew
            for agent_id, presence in peers.items()
            for crew in presence.crews.values()
            if not presence.draining
            for name in crew.workers
        }
        # The new ones first, so that a function whose workers have moved does not vanish in between.
        old, self._workers = self._workers, {}
        for (agent_id, name), crew in wanted.items():
            known = old.get((agent_id, name))
            if known and not known.lost.is_set():
                self._workers[agent_id, name] = old.pop((agent_id, name))
            else:
                self._adopt(agent_id, name, wire.read_register(crew.registration))
        for worker in old.values():
            worker.lost.set()

    def _adopt(self, agent_id: str, name: str, given: wire.Registration) -> None:
        with suppress(UserError):  # a function from a PATH of ours may have the name
            function = self._roster.adopt(given)
            worker = RemoteWorker(
                self._links[agent_id], function.spec.fn.id, name, given.parallel_requests_per_pod
            )
            self._workers[agent_id, name] = worker
            self._nursery.start_soon(self._lend, function, worker)

    async def _lend(self, function: Function, worker: RemoteWorker) -> None:
        async with trio.open_nursery() as nursery:
            nursery.start_soon(function.pool.serve, worker)
            await worker.lost.wait()
            self._roster.leave(function, own=False)
