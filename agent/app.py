"""The one place where the agent's parts are wired together, started, and stopped in order."""

from contextlib import AsyncExitStack
from functools import partial

import trio

from agent import process
from agent.banner import banner, local_url
from agent.catalog.catalog import Catalog
from agent.cluster.catalog import SharedCatalog
from agent.cluster.service import open_cluster
from agent.errors import UserError
from agent.functions.discovery import discover
from agent.gateway.access import Access, is_loopback
from agent.gateway.routes import Routes
from agent.http.certificates import load_identity
from agent.http.proxies import behind
from agent.http.server import Server, listen
from agent.http.side_doors import open_side_doors
from agent.kubernetes.runtime import open_kubernetes
from agent.log import announce, log
from agent.logbook import Logbook
from agent.metrics.samples import SampleStore
from agent.queue.cron import CronTriggers
from agent.queue.ledger import Ledger
from agent.queue.service import Queue
from agent.registry import Registry
from agent.runtimes.local import open_local_replicas
from agent.scaling.fleet import local_fleets
from agent.scaling.sampler import Sampler
from agent.scaling.scaler import Scaler
from agent.settings import DEFAULT_WS_PORT, Settings
from agent.storage.folder import claim
from agent.storage.sqlite import open_sqlite
from agent.storage.uploads import Uploads
from agent.tasks import plain_nursery
from agent.watch import watch
from agent.workers.roster import Roster
from agent.workers.session import Workers


async def serve(settings: Settings) -> None:
    """Run the agent until SIGTERM or Ctrl-C. Until it serves, blocking delays nobody."""
    limits = settings.limits
    if settings.no_auth and not is_loopback(settings.host):
        raise UserError(
            f"--no-auth would let anyone who can reach {settings.host} run code here. Use the token."
        )
    identity = load_identity(settings.tls_cert, settings.tls_key)
    tls, scheme = (identity.context, "https") if identity else (None, "http")
    specs = discover(settings.paths, limits.max_config_file, log.warning)
    process.allow_many_files()
    async with AsyncExitStack() as stack:
        listeners = await listen(settings.host, settings.port)
        worker_listeners = await _listen_for_workers(settings)
        for listener in listeners + worker_listeners:
            stack.callback(listener.socket.close)
        url, worker_url = (local_url(settings.host, each, scheme) for each in (listeners, worker_listeners))
        data = stack.enter_context(claim(settings.data_dir))
        cluster = (
            await stack.enter_async_context(open_cluster(settings.db, settings, data))
            if settings.db
            else None
        )
        ledger = (
            cluster.ledger if cluster else Ledger(await stack.enter_async_context(open_sqlite(data.database)))
        )
        logbook = stack.enter_context(Logbook(limits.max_log_history).recording(log))
        doors = await stack.enter_async_context(open_side_doors(settings.replica_port))
        replicas = await stack.enter_async_context(open_local_replicas(settings, data, doors))
        signals = stack.enter_context(process.stop_signals())
        services = await stack.enter_async_context(plain_nursery())

        queue = Queue(services, ledger, limits)
        await queue.open()
        cron = CronTriggers(queue, ledger, limits.cron_catch_up)
        services.start_soon(cron.run)

        fleets = local_fleets(replicas.prepare, settings.max_memory)
        pods = await open_kubernetes(services, settings, replicas.insiders, fleets, leads=lambda: True)
        registry = Registry(services, pods.supply if pods else fleets, limits.max_waiting)
        offer = pods.offering_to(registry.offer) if pods else registry.offer
        samples = SampleStore(pods.namespace) if pods else SampleStore()
        scaler = Scaler(registry, samples)
        sampler = Sampler(registry, samples, queue.counts, settings.scrape_interval)
        services.start_soon(scaler.run)
        services.start_soon(sampler.run)
        registry.followers += [queue.offer, cron.offer]
        uploads = Uploads(data.uploads, limits.max_body)
        new_catalog = (
            partial(SharedCatalog, cluster.membership) if cluster else partial(Catalog, ledger.database)
        )
        catalog = new_catalog(
            uploads, (pods or replicas.containers).image_version, offer, registry.has_workers
        )
        await catalog.open(specs)
        roster = Roster(registry, catalog.writing)
        if settings.watch:
            await services.start(watch, settings.paths, specs, limits.max_config_file, catalog.serve)

        access = Access(
            settings.token or data.token(),
            settings.worker_token or data.worker_token(),
            replicas.insiders,
            no_auth=settings.no_auth,
            on_loopback=is_loopback(settings.host),
        )
        workers = Workers(roster, queue, limits, data.path)
        routes = Routes(
            settings=settings,
            access=access,
            registry=registry,
            catalog=catalog,
            uploads=uploads,
            queue=queue,
            scaler=scaler,
            sampler=sampler,
            samples=samples,
            workers=workers,
            logbook=logbook,
            spool_folder=data.path,
            cluster=cluster,
            uses_containers=replicas.uses_containers,
        )
        server = Server(behind(settings.trusted_proxies, routes.public()), limits, tls)
        # This one outlasts the drain, since a running call may need another function to finish.
        services.start_soon(doors.serve, Server(routes.for_replicas(), limits))
        worker_server = Server(behind(settings.trusted_proxies, routes.for_workers()), limits, tls)
        if worker_listeners:
            services.start_soon(worker_server.run, worker_listeners)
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

        def drain() -> None:
            if cluster:
                cluster.drain()
            server.drain()
            worker_server.drain()
            queue.drain()
            logbook.end()

        process.collect_garbage_less()
        stack.enter_context(data.advertising(url, identity.certificate if identity else None))
        dashboard = access.dashboard_link(settings.public_url or url)
        for line in banner(url, worker_url, dashboard, registry, replicas.uses_containers):
            announce(line)
        async with process.draining_on(signals, drain, limits.drain_timeout):
            await server.run(listeners)
            await queue.wait_drained()
            if cluster:
                await cluster.wait_drained()
        services.cancel_scope.cancel()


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
