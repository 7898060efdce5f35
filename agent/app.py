"""The one place where the agent's parts are wired together, started, and stopped in order."""

from contextlib import AsyncExitStack
from dataclasses import dataclass

import trio

from agent import process_setup
from agent.catalog.catalog import Catalog
from agent.catalog.registry import Registry
from agent.catalog.watch import watch
from agent.catalog.worker_registry import Roster
from agent.cli.banner import banner, local_url
from agent.errors import UserError
from agent.functions.discovery import discover
from agent.functions.spec import FunctionSpec
from agent.gateway.access import Access, is_loopback
from agent.gateway.routes import Routes
from agent.gateway.workers.session import Workers
from agent.http.certificates import load_identity
from agent.http.internal_listeners import SideDoors, open_side_doors
from agent.http.proxies import behind
from agent.http.server import Server, listen
from agent.observability.log import announce, log
from agent.observability.log_buffer import Logbook
from agent.observability.metrics.samples import SampleStore
from agent.peers.service import Cluster, open_cluster
from agent.peers.shared_catalog import SharedCatalog
from agent.queue.cron import CronTriggers
from agent.queue.service import Queue
from agent.queue.store import Ledger
from agent.runtimes.kubernetes.runtime import open_kubernetes
from agent.runtimes.local import LocalReplicas, open_local_replicas
from agent.runtimes.local_provisioner import local_fleets
from agent.scaling.sampler import Sampler
from agent.scaling.scaler import Scaler
from agent.settings import DEFAULT_WS_PORT, Settings
from agent.storage.data_folder import DataFolder, claim
from agent.storage.database import Database
from agent.storage.sqlite import open_sqlite
from agent.storage.tokens import Tokens
from agent.storage.uploads import Uploads
from agent.tasks import plain_nursery


async def serve(settings: Settings) -> None:
    """Run the agent until SIGTERM or Ctrl-C. Until it serves, blocking delays nobody."""
    limits = settings.limits
    if settings.no_auth and not is_loopback(settings.host):
        advice = "Use the token."
        raise UserError(f"--no-auth would let anyone who can reach {settings.host} run code here. {advice}")
    identity = load_identity(settings.tls_cert, settings.tls_key)
    tls, scheme = (identity.context, "https") if identity else (None, "http")
    specs = discover(settings.paths, limits.max_config_file, log.warning)
    process_setup.allow_many_files()
    async with AsyncExitStack() as stack:
        listeners = await listen(settings.host, settings.port)
        worker_listeners = await _listen_for_workers(settings)
        for listener in listeners + worker_listeners:
            stack.callback(listener.socket.close)
        url, worker_url = (local_url(settings.host, each, scheme) for each in (listeners, worker_listeners))
        ground = await _open_ground(stack, settings)
        signals = stack.enter_context(process_setup.stop_signals())
        services = await stack.enter_async_context(plain_nursery())

        routes = await _start_services(services, settings, ground, specs)
        server = Server(behind(settings.trusted_proxies, routes.public()), limits, tls)
        worker_server = Server(behind(settings.trusted_proxies, routes.for_workers()), limits, tls)
        if worker_listeners:
            services.start_soon(worker_server.run, worker_listeners)
        # This one outlasts the drain, since a running call may need another function to finish.
        services.start_soon(ground.doors.serve, routes.for_replicas(), limits)

        def drain() -> None:
            if ground.cluster:
                ground.cluster.drain()
            server.drain()
            worker_server.drain()
            routes.queue.drain()
            ground.logbook.end()

        process_setup.collect_garbage_less()
        stack.enter_context(ground.data.advertising(url, identity.certificate if identity else None))
        dashboard = routes.access.dashboard_link(settings.public_url or url)
        for line in banner(url, worker_url, dashboard, routes.registry, routes.uses_containers):
            announce(line)
        async with process_setup.draining_on(signals, drain, limits.drain_timeout):
            await server.run(listeners)
            await routes.queue.wait_drained()
            if ground.cluster:
                await ground.cluster.wait_drained()
        services.cancel_scope.cancel()


@dataclass(frozen=True)
class _Ground:
    """What the services stand on. It is opened before them, and closed after."""

    data: DataFolder
    cluster: Cluster | None
    ledger: Ledger
    logbook: Logbook
    doors: SideDoors
    replicas: LocalReplicas


async def _open_ground(stack: AsyncExitStack, settings: Settings) -> _Ground:
    data, cluster = stack.enter_context(claim(settings.data_dir)), None
    if settings.db:
        cluster = await stack.enter_async_context(open_cluster(settings.db, settings, data))
    ledger = (
        cluster.ledger if cluster else Ledger(await stack.enter_async_context(open_sqlite(data.database)))
    )
    logbook = stack.enter_context(Logbook(settings.limits.max_log_history).recording(log))
    doors = await stack.enter_async_context(open_side_doors(settings.replica_port))
    replicas = await stack.enter_async_context(open_local_replicas(settings, data, doors))
    return _Ground(data, cluster, ledger, logbook, doors, replicas)


async def _start_services(
    services: trio.Nursery, settings: Settings, ground: _Ground, specs: list[FunctionSpec]
) -> Routes:
    limits, data, cluster, replicas = settings.limits, ground.data, ground.cluster, ground.replicas

    queue = Queue(services, ground.ledger, limits)
    await queue.open()
    cron = CronTriggers(queue, ground.ledger, limits.cron_catch_up)

    fleets = local_fleets(replicas.prepare, settings.max_memory)
    roles = {"leads": cluster.leads, "cut_off": cluster.cut_off} if cluster else {}
    pods = await open_kubernetes(services, settings, replicas.insiders, fleets, **roles)
    if pods and cluster:
        cluster.membership.can_scale = pods.can_scale
    registry = Registry(services, pods.supply if pods else fleets, limits.max_waiting)
    samples = SampleStore(pods.namespace) if pods else SampleStore()
    scaler = Scaler(registry, samples)
    sampler = Sampler(registry, samples, queue.counts, settings.scrape_interval)
    registry.followers += [queue.follow, cron.follow]
    for service in (cron, scaler, sampler):
        services.start_soon(service.run)

    uploads = Uploads(data.uploads, limits.max_body)
    offer = pods.offering_to(registry.offer) if pods else registry.offer
    parts = uploads, (pods or replicas.containers).image_version, offer, registry.has_workers
    catalog = (
        SharedCatalog(cluster.membership, *parts) if cluster else Catalog(ground.ledger.database, *parts)
    )
    await catalog.open(specs)
    if settings.watch:
        await services.start(watch, settings.paths, specs, limits.max_config_file, catalog.serve)
    roster = Roster(registry, catalog.writing)

    tokens = cluster.tokens if cluster else await _open_tokens(settings, data, ground.ledger.database)
    routes = Routes(
        settings=settings,
        access=Access(
            tokens, replicas.insiders, no_auth=settings.no_auth, on_loopback=is_loopback(settings.host)
        ),
        registry=registry,
        catalog=catalog,
        uploads=uploads,
        queue=queue,
        scaler=scaler,
        sampler=sampler,
        samples=samples,
        workers=Workers(roster, queue, limits, data.path),
        logbook=ground.logbook,
        data=data,
        nursery=services,
        cluster=cluster,
        uses_containers=replicas.uses_containers,
    )
    if cluster and isinstance(catalog, SharedCatalog):
        services.start_soon(cluster.serve_peers, routes.for_peers(cluster.secret))
        await cluster.start(
            services,
            registry=registry,
            catalog=catalog,
            queue=queue,
            roster=roster,
            scaler=scaler,
            sampler=sampler,
            samples=samples,
        )
    return routes


async def _open_tokens(settings: Settings, data: DataFolder, database: Database) -> Tokens:
    tokens = Tokens(database, settings.token or data.token(), settings.worker_token or data.worker_token())
    await tokens.open()
    return tokens


async def _listen_for_workers(settings: Settings) -> list[trio.SocketListener]:
    if settings.ws_port == 0:
        return []
    try:
        return await listen(settings.host, settings.ws_port or DEFAULT_WS_PORT, port_option="--ws-port")
    except UserError as error:
        if settings.ws_port:
            raise
        log.warning("workers cannot connect: %s", error)  # a second agent, say, whose user wants none
        return []
