"""The one place where the agent's parts are wired together, started, and stopped in order."""

from collections.abc import Mapping
from contextlib import AsyncExitStack

import trio

from agent import process_setup
from agent.api.backup import backup_endpoints
from agent.api.endpoints import Api
from agent.api.fn_objects import fn_endpoints
from agent.api.functions import FunctionApi
from agent.api.logs import log_endpoints
from agent.api.openapi import with_description
from agent.api.queue import QueueApi
from agent.api.rollouts import RolloutApi
from agent.api.secrets import SecretApi
from agent.api.tokens import TokenApi
from agent.catalog.file_changes import Edits
from agent.catalog.registry import Registry
from agent.catalog.secrets import codec_for
from agent.catalog.watch import watch
from agent.catalog.worker_registry import WorkerRegistry
from agent.dashboard.functions import FunctionViews
from agent.dashboard.invoke import InvokeEndpoints
from agent.dashboard.promql_console import console_endpoints
from agent.dashboard.recent_calls import recent_endpoints
from agent.dashboard.routes import DashboardRoutes, for_dead_letters, link_endpoints
from agent.dispatch.history import AllCalls
from agent.functions.discovery import discover
from agent.gateway.access import Access, is_loopback, refuse_open_access
from agent.gateway.async_calls import QueueRoutes
from agent.gateway.cors import with_cors
from agent.gateway.debug import DebugRoutes
from agent.gateway.events import EventRoutes
from agent.gateway.metrics import MetricsRoute
from agent.gateway.rate_limits import RateLimits
from agent.gateway.refusal_log import with_refusals_logged
from agent.gateway.startup_banner import banner
from agent.gateway.status import StatusRoutes
from agent.gateway.status_stream.route import StatusStream
from agent.gateway.sync_calls import CallRoutes
from agent.gateway.targets import Targets
from agent.gateway.tracebacks import refuse_open_debugging
from agent.gateway.workers.route import listen_for_workers, worker_routes
from agent.gateway.workers.session import Workers
from agent.http.certificates import load_tls
from agent.http.internal_listeners import open_internal_listeners
from agent.http.proxies import behind
from agent.http.read_ahead import BufferSpace
from agent.http.router import Route, Router
from agent.http.server import Server, closed_by, listen, local_url
from agent.observability.log import announce, log
from agent.observability.log_buffer import LogBuffer
from agent.peers.sqlite_or_postgres import open_backend
from agent.queue.cron import CronTriggers
from agent.queue.service import Queue
from agent.rollouts.cleanup import Cleanup
from agent.rollouts.service import Rollouts
from agent.runtimes.local import open_local_replicas
from agent.runtimes.selection import open_runtime
from agent.scaling.service import start_scaling
from agent.settings import Settings
from agent.storage.data_folder import claim
from agent.storage.uploads import Uploads
from agent.tasks import plain_nursery


async def serve(settings: Settings) -> None:
    """Run the agent until SIGTERM or Ctrl-C. Until it serves, blocking delays nobody."""
    limits = settings.limits
    refuse_open_access(settings.host, no_auth=settings.no_auth)
    refuse_open_debugging(settings.host, debug=settings.debug)
    tls = load_tls(settings.tls_cert, settings.tls_key)
    specs = discover(settings.paths, limits.max_config_file, log.warning)
    process_setup.allow_many_files()
    async with AsyncExitStack() as stack:
        # Resources: opened before the services, and closed after them.
        listeners = closed_by(stack, await listen(settings.host, settings.port))
        worker_listeners = closed_by(stack, await listen_for_workers(settings))
        data = stack.enter_context(claim(settings.data_dir))
        backend = await open_backend(stack, settings, data)
        log_buffer = stack.enter_context(LogBuffer(limits.max_log_history).recording(log))
        internal_listeners = await stack.enter_async_context(open_internal_listeners(settings.replica_port))
        replicas = await stack.enter_async_context(open_local_replicas(settings, data, internal_listeners))
        signals = stack.enter_context(process_setup.stop_signals())
        nursery: trio.Nursery = await stack.enter_async_context(plain_nursery())

        # Services.
        queue = Queue(nursery, backend.store, limits)
        await queue.open()
        cron = CronTriggers(queue, backend.store, limits.cron_catch_up)
        nursery.start_soon(cron.run)
        runtime = await open_runtime(nursery, replicas, backend)
        registry = Registry(nursery, runtime.provisioner, limits.max_waiting)
        scaling = start_scaling(nursery, registry, queue.counts, settings.scrape_interval, runtime.namespace)
        samples, scaler, sampler = scaling
        registry.followers += [queue.follow, cron.follow]
        uploads = Uploads(data.uploads, limits.max_body)
        offer = runtime.offering_to(replicas.editors.offering_to(registry.offer))
        codec, keep = codec_for(settings.secret_key_file), settings.keep_revisions
        catalog = backend.new_catalog(uploads, runtime.image_id, offer, registry.has_workers, codec, keep)
        cleanup = Cleanup(catalog, uploads, runtime, replicas, data.unused_images)
        rollouts = Rollouts(nursery, catalog, registry, runtime, cleanup, limits)
        await catalog.open(specs)
        nursery.start_soon(cleanup.run)
        edits = Edits(data.path, data.written_files, limits.max_config_file)
        await nursery.start(watch, settings.watched_paths, specs, edits, catalog.serve, registry.wake)
        worker_registry = WorkerRegistry(registry, catalog.writing)

        # The routes that callers use.
        on_loopback = is_loopback(settings.host)
        access = Access(
            backend.tokens, replicas.identities, no_auth=settings.no_auth, on_loopback=on_loopback
        )
        rate_limits, space, all_calls = RateLimits(), BufferSpace(data.path, limits.max_spool), AllCalls()

        def call_routes(targets: Targets) -> dict[str, Route]:
            queued = QueueRoutes(targets, registry, queue, limits.max_result)
            routes = {
                **queued.routes(),
                **CallRoutes(targets, queued, registry, space, nursery, debug=settings.debug).routes(),
                **EventRoutes(targets, queue, data.path, backend.pass_event_on).routes(),
            }
            return with_refusals_logged(routes)

        targets = Targets(registry, access, rate_limits)
        replica_routes = call_routes(Targets(registry, access, rate_limits, for_replicas=True))
        caller_routes: Mapping[str, Route] = {
            **call_routes(targets),
            **StatusRoutes(targets, registry).routes(),
            **StatusStream(access, registry, all_calls, queue.counts).routes(),
        }
        caller_routes = with_cors(caller_routes, settings.cors_origins)
        ws_routes = worker_routes(Workers(access, registry, worker_registry, queue, limits, data.path))

        # The routes that operators use.
        repository = replicas.containers.deployed_repository
        functions = FunctionApi(
            catalog, registry, scaler, uploads, settings, runtime.uses_containers, repository
        )
        rollout_api = RolloutApi(catalog, registry, rollouts, functions)
        api = [
            *fn_endpoints(catalog, queue),
            *functions.endpoints(),
            *rollout_api.endpoints(),
            *SecretApi(catalog, registry, rollouts, rollout_api).endpoints(),
            *QueueApi(queue, registry).endpoints(),
            *log_endpoints(log_buffer, registry),
            *link_endpoints(access),
            *TokenApi(backend.tokens, registry).endpoints(),
            *backup_endpoints(data, uploads, in_data_folder=backend.in_data_folder),
        ]
        dashboard = [
            *FunctionViews(registry, scaler, queue, all_calls, runtime.uses_containers).endpoints(),
            *recent_endpoints(registry, all_calls, log_buffer),
            *InvokeEndpoints(registry, access, queue).endpoints(),
            *console_endpoints(registry, samples),
            *for_dead_letters(QueueApi(queue, registry).endpoints()),
        ]
        routes: Mapping[str, Route] = {
            **caller_routes,
            **DashboardRoutes(access, dashboard, settings.public_url, greeting=caller_routes[""]).routes(),
            **DebugRoutes(access, registry, scaler, samples).routes(),
            **MetricsRoute(access, registry, scaler, sampler, queue.counts).routes(),
            "v2": Api(with_description(api), access, access.require_operator, settings.public_url),
        }

        # Serving.
        await backend.join_peers(nursery, runtime, registry, queue, worker_registry, scaling, rollouts)
        server = Server(behind(settings.trusted_proxies, Router(routes)), limits, tls.context)
        worker_server = Server(behind(settings.trusted_proxies, Router(ws_routes)), limits, tls.context)
        nursery.start_soon(worker_server.run, worker_listeners)
        # This one outlasts the drain, since a running call may need another function to finish.
        nursery.start_soon(internal_listeners.serve, Router(replica_routes), limits)
        process_setup.collect_garbage_less()
        url = local_url(settings.host, listeners, tls.scheme)
        worker_url = local_url(settings.host, worker_listeners, tls.scheme)
        stack.enter_context(data.advertising(url, tls.certificate))
        link = access.dashboard_link(settings.public_url or url)
        for line in banner(url, worker_url, link, registry, runtime.uses_containers):
            announce(line)

        def drain() -> None:
            for stop in backend.drain, server.drain, worker_server.drain, queue.drain, log_buffer.end:
                stop()

        async with process_setup.draining_on(signals, drain, limits.drain_timeout):
            await server.run(listeners)
            await queue.wait_drained()
            await backend.wait_drained()
        nursery.cancel_scope.cancel()
