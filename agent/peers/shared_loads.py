"""Where agents share replicas, each tells the others of its calls, so that any of them can scale."""

import math

import trio

from agent.catalog.registry import Registry
from agent.dispatch.function import Function
from agent.dispatch.pool import PeerLoad
from agent.peers.membership_and_leader import Load, Membership


class SharedLoads:
    def __init__(self, membership: Membership, registry: Registry) -> None:
        self._membership = membership
        self._registry = registry
        self._seen: dict[str, dict[str, Load]] = {}  # by agent
        membership.followers.append(self._follow)

    def own(self) -> dict[str, Load]:
        offset, loads = self._offset(), {}
        for function in self._registry:
            pool, calls = function.pool, function.counters.calls
            if not function.spec.source and (last := pool.last_activity) > -math.inf:
                # Rounded, or the offset's noise would make an idle agent's row change at each heartbeat.
                moment = math.ceil(last + offset)
                loads[function.spec.fn.id] = Load(
                    pool.statistics().waiting,
                    pool.running,
                    moment,
                    list(calls.counts),
                    calls.total,
                    pool.shares,
                )
        return loads

    def _offset(self) -> float:
        return self._membership.clock() - trio.current_time()

    def _follow(self) -> None:
        seen, self._seen = (
            self._seen,
            {agent_id: peer.loads for agent_id, peer in self._membership.peers.items()},
        )
        offset = self._offset()
        for function in self._registry:
            function_id = function.spec.fn.id
            loads = {
                agent_id: each[function_id] for agent_id, each in self._seen.items() if function_id in each
            }
            for agent_id in loads.keys() & seen.keys():  # a new peer's earlier calls do not count
                _add_calls(function, loads[agent_id], seen[agent_id].get(function_id))
            before = function.pool.peer_load
            if loads or before.waiting or before.running or before.shares:
                latest = max((load.last_activity for load in loads.values()), default=-math.inf) - offset
                function.pool.set_peer_load(
                    PeerLoad(
                        waiting=sum(load.waiting for load in loads.values()),
                        running=sum(load.running for load in loads.values()),
                        shares=sum(load.shares for load in loads.values()),
                        last_activity=max(latest, before.last_activity),
                    )
                )


def _add_calls(function: Function, load: Load, before: Load | None) -> None:
    """Only increases, so that the sum does not fall when an agent leaves, which would look like a reset."""
    total = function.counters.peer_calls
    for index, count in enumerate(load.calls[: len(total.counts)]):
        total.counts[index] += max(0, count - (before.calls[index] if before else 0))
    total.total += max(0, load.seconds - (before.seconds if before else 0))
