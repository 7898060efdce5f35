"""How many pods a workload should have, given the scaler's target and every agent's load.

Growth is that of `scaling.demand`. Shrinking differs: Kubernetes picks the pod that leaves, and
calls take turns over all of them, so none stays idle for us to notice. The count follows the most
that were needed lately instead. Nothing here reads a clock or does I/O.
"""

import math
from collections import deque
from dataclasses import dataclass, replace

from agent.dispatch.pool import PeerLoad, PoolStatistics
from agent.dispatch.provisioner import ScaleTarget
from agent.scaling.demand import SCALE_UP_DELAY, Growth

IDLE_WAIT = 30  # how long a step down waits for a moment with no call that it could cut short
_PEER_DELAY = 1.5  # until the other agents' figures show what a new pod has changed


@dataclass(frozen=True, kw_only=True)
class Load:
    here: PoolStatistics
    peer_load: PeerLoad
    running: int  # here
    capacity: int  # of one pod
    shares: int = 0  # here
    shares_per_pod: int = 1
    drains: bool = True  # whether a pod that leaves is sure to finish its running calls

    @property
    def held(self) -> int:
        """The pods that queued calls need."""
        return math.ceil((self.shares + self.peer_load.shares) / self.shares_per_pod)

    @property
    def unsafe_to_shrink(self) -> bool:
        """Whether some work would not survive the end of its pod. None waits for a deferred call."""
        both = (self.running, self.shares), (self.peer_load.running, self.peer_load.shares)
        return any(shares > running if self.drains else running or shares for running, shares in both)


class Sizing:
    """It starts from the count that the cluster has, and takes that for needed."""

    def __init__(self, now: float, current: int, hold: float = 0) -> None:
        """`hold` stands in for the history that triggers have yet to gather."""
        self._growth = Growth()
        self._held = (current, now + hold)
        self._needs = deque([(now, current)])  # later ones are smaller
        self._ready = 0
        self._grew_at = -math.inf
        self._shrinking_since = math.inf

    def count(self, now: float, current: int, target: ScaleTarget, load: Load, surplus_timeout: float) -> int:
        if load.here.ready > self._ready:
            self._grew_at = now
        self._ready = load.here.ready

        calls = load.running + load.peer_load.running
        waiting = load.here.waiting + load.peer_load.waiting
        needed = current if waiting else min(current, max(math.ceil(calls / load.capacity), load.held))
        lately = self._most_needed(now, needed, surplus_timeout)
        wanted = max(target.floor, min(needed if target.idle else lately, target.ceiling))
        found, until = self._held
        if now < until:
            wanted = max(wanted, min(found, current))
        if wanted >= current:
            self._shrinking_since = math.inf
            return wanted + self._more(now, wanted, target, load)
        self._shrinking_since = min(self._shrinking_since, now)
        if load.unsafe_to_shrink and now < self._shrinking_since + IDLE_WAIT:
            return current
        self._shrinking_since = math.inf
        return wanted

    def _most_needed(self, now: float, needed: int, window: float) -> int:
        while self._needs and self._needs[-1][1] <= needed:
            self._needs.pop()
        self._needs.append((now, needed))
        while self._needs[0][0] + window < now:
            self._needs.popleft()
        return self._needs[0][1]

    def _more(self, now: float, count: int, target: ScaleTarget, load: Load) -> int:
        here, remote = load.here, 0
        if now >= self._grew_at + _PEER_DELAY:
            # Calls beyond the pods' capacity wait in sidecars, though each agent takes its own for running.
            excess = load.running + load.peer_load.running - here.ready * load.capacity
            remote = load.peer_load.waiting + (max(0, excess) if load.peer_load.running else 0)
        since = min(here.backlog_since, now - 2 * SCALE_UP_DELAY) if remote else here.backlog_since
        overall = replace(here, waiting=here.waiting + remote, backlog_since=since)
        starting, room = max(0, count - here.ready), target.ceiling - count
        more = self._growth.starts(now, overall, target, starting, room, load.capacity)
        if more:
            self._most_needed(now, count + more, math.inf)
        return more
