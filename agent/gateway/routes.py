"""Which routes each of the agent's listeners has."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property

import trio

from agent.api.backup import backup_endpoints
from agent.api.endpoints import Api
from agent.api.fn_objects import fn_endpoints
from agent.api.functions import FunctionApi
from agent.api.logs import log_endpoints
from agent.api.openapi import with_description
from agent.api.queue import QueueApi
from agent.api.tokens import TokenApi
from agent.catalog.catalog import Catalog
from agent.catalog.registry import Registry
from agent.dashboard.functions import FunctionViews
from agent.dashboard.invoke import Calling
from agent.dashboard.promql_console import console_endpoints
from agent.dashboard.recent import recent_endpoints
from agent.dashboard.routes import DashboardRoutes, for_dead_letters, link_endpoints
from agent.dispatch.history import Journal
from agent.functions.spec import FunctionSpec
from agent.gateway.access import Access
from agent.gateway.async_calls import QueueRoutes
from agent.gateway.cors import with_cors
from agent.gateway.debug import DebugRoutes
from agent.gateway.events import EventRoutes
from agent.gateway.metrics import MetricsRoute
from agent.gateway.rate_limits import RateLimits
from agent.gateway.status import StatusRoutes
from agent.gateway.status_stream.route import StatusStream
from agent.gateway.sync_calls import CallRoutes
from agent.gateway.targets import Targets
from agent.gateway.workers.route import worker_routes
from agent.gateway.workers.session import Workers
from agent.http.read_ahead import Room
from agent.http.router import Route, Router
from agent.observability.log_buffer import Logbook
from agent.observability.metrics.samples import SampleStore
from agent.peers.routes import PeerRoutes
from agent.peers.service import Cluster
from agent.queue.service import Queue
from agent.scaling.sampler import Sampler
from agent.scaling.scaler import Scaler
from agent.settings import Settings
from agent.storage.data_folder import DataFolder
from agent.storage.uploads import Uploads


@dataclass(frozen=True, kw_only=True)
class Routes:
    settings: Settings
    access: Access
    registry: Registry
    catalog: Catalog
    uploads: Uploads
    queue: Queue
    scaler: Scaler
    sampler: Sampler
    samples: SampleStore
    workers: Workers
    logbook: Logbook
    data: DataFolder
    nursery: trio.Nursery
    cluster: Cluster | None
    uses_containers: Callable[[FunctionSpec], bool]

    def public(self) -> Router:
        targets = Targets(self.registry, self.access, self._rate_limits)
        status = StatusRoutes(targets, self.registry).routes()
        journal = Journal()
        stream = StatusStream(self.access, self.registry, journal, self.queue.counts).routes()
        shared = with_cors(self._calls(targets) | status | stream, self.settings.cors_origins)
        return Router(
            {
                **shared,
                **self._dashboard(journal, greeting=shared[""]).routes(),
                **DebugRoutes(self.access, self.registry, self.scaler, self.samples).routes(),
                **MetricsRoute(
                    self.access, self.registry, self.scaler, self.sampler, self.queue.counts
                ).routes(),
                "v2": self._api(),
            }
        )

    def for_replicas(self) -> Router:
        return Router(self._calls(Targets(self.registry, self.access, self._rate_limits, for_replicas=True)))

    def for_workers(self) -> Router:
        return Router(worker_routes(self.access, self.workers, self.registry))

    def for_peers(self, secret: str) -> Router:
        return Router(PeerRoutes(self.registry, secret, self.data.path).routes())

    @cached_property
    def _rate_limits(self) -> RateLimits:
        return RateLimits()

    @cached_property
    def _room(self) -> Room:
        return Room(self.data.path, self.settings.limits.max_spool)

    def _calls(self, targets: Targets) -> dict[str, Route]:
        elsewhere = self.cluster.pass_event_on if self.cluster else None
        queued = QueueRoutes(targets, self.registry, self.queue, self.settings.limits.max_result)
        return {
            **CallRoutes(targets, queued, self.registry, self._room, self.nursery).routes(),
            **queued.routes(),
            **EventRoutes(targets, self.queue, self.data.path, elsewhere).routes(),
        }

    def _dashboard(self, journal: Journal, greeting: Route) -> DashboardRoutes:
        endpoints = [
            *FunctionViews(self.registry, self.scaler, self.queue, journal, self.uses_containers).endpoints(),
            *recent_endpoints(self.registry, journal, self.logbook),
            *Calling(self.registry, self.access, self.queue).endpoints(),
            *console_endpoints(self.registry, self.samples),
            *for_dead_letters(QueueApi(self.queue, self.registry).endpoints()),
        ]
        return DashboardRoutes(self.access, endpoints, self.settings.public_url, greeting)

    def _api(self) -> Api:
        functions = FunctionApi(
            self.catalog, self.registry, self.scaler, self.uploads, self.settings, self.uses_containers
        )
        endpoints = [
            *fn_endpoints(self.catalog, self.queue),
            *functions.endpoints(),
            *QueueApi(self.queue, self.registry).endpoints(),
            *log_endpoints(self.logbook, self.registry),
            *link_endpoints(self.access),
            *TokenApi(self.access.tokens, self.registry).endpoints(),
            *backup_endpoints(self.data, self.uploads, on_postgres=self.cluster is not None),
        ]
        return Api(
            with_description(endpoints), self.access, self.access.require_operator, self.settings.public_url
        )
