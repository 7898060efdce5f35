"""What the agent needs of its storage, with the answers for an agent that is alone on SQLite."""

from typing import Any

import trio

from agent.catalog.catalog import Catalog
from agent.catalog.registry import Registry
from agent.catalog.worker_registry import WorkerRegistry
from agent.dispatch.call import Call
from agent.dispatch.function import Function
from agent.http.spool import Spool
from agent.queue.service import Queue
from agent.queue.store import QueueStore
from agent.rollouts.service import Rollouts
from agent.runtimes.runtime import Runtime
from agent.scaling.service import Scaling
from agent.storage.tokens import Tokens


class Backend:
    """`PostgresBackend` overrides what differs when agents share a database."""

    in_data_folder = True

    def __init__(self, store: QueueStore, tokens: Tokens) -> None:
        self.store = store
        self.tokens = tokens

    def new_catalog(self, *parts: Any) -> Catalog:
        """`parts` are those of a `Catalog`, after its database."""
        return Catalog(self.store.database, *parts)

    def leads(self) -> bool:
        return True

    def is_disconnected(self) -> bool:
        """From the database, so that no leader knows of our calls."""
        return False

    async def pass_event_on(self, function: Function, event: Call, body: Spool) -> bool:
        """Whether a replica of another agent's took it."""
        return False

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
        """Start to share this agent's state with the others."""

    def drain(self) -> None:
        """Tell the others to send no more calls."""

    async def wait_drained(self) -> None:
        """Until the calls that they have forwarded are over."""
