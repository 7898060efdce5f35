"""The one place where the agent's parts are wired together, started, and stopped in order."""

import resource
import signal
from collections.abc import AsyncIterator
from contextlib import AsyncExitStack, suppress

import trio

from agent.banner import banner, local_url
from agent.functions.discovery import discover
from agent.gateway.calls import CallRoutes
from agent.gateway.router import Router
from agent.gateway.status import StatusRoutes
from agent.http.server import Server, listen
from agent.log import announce, log
from agent.registry import Registry
from agent.runtimes.docker.runtime import open_docker_runtime
from agent.runtimes.local import LocalReplicas
from agent.runtimes.process.children import open_children
from agent.runtimes.process.runtime import ProcessRuntime
from agent.runtimes.socket_folders import socket_root
from agent.settings import Settings
from agent.storage.folder import claim
from agent.tasks import beside, plain_nursery
from agent.watch import watch


async def serve(settings: Settings) -> None:
    """Run the agent until SIGTERM or Ctrl-C. Until it serves, blocking delays nobody."""
    limits = settings.limits
    specs = discover(settings.paths, limits.max_config_file, log.warning)
    _allow_many_files()
    async with AsyncExitStack() as stack:
        listeners = await listen(settings.host, settings.port)
        for listener in listeners:
            stack.callback(listener.socket.close)
        data = stack.enter_context(claim(settings.data_dir))
        sockets = stack.enter_context(socket_root(settings.socket_dir, data.agent_id))
        children = await stack.enter_async_context(open_children(sockets))
        containers = await stack.enter_async_context(open_docker_runtime(settings, data, sockets))
        replicas = LocalReplicas(
            settings, sockets, ProcessRuntime(children, data.virtualenvs, limits), containers
        )
        signals = stack.enter_context(trio.open_signal_receiver(signal.SIGINT, signal.SIGTERM))

        async with plain_nursery() as services:
            registry = Registry(services, replicas.prepare, limits.max_waiting)
            registry.offer(specs)
            if settings.watch:
                await services.start(watch, settings.paths, specs, limits.max_config_file, registry.offer)
            server = Server(Router(CallRoutes(registry).routes() | StatusRoutes(registry).routes()), limits)

            url = local_url(settings.host, listeners[0].socket.getsockname()[1])
            for line in banner(url, registry, replicas.uses_containers):
                announce(line)
            with trio.CancelScope() as serving:
                async with beside(lambda: _drain_on_signal(signals, server, serving, limits.drain_timeout)):
                    await server.run(listeners)
            services.cancel_scope.cancel()


async def _drain_on_signal(
    signals: AsyncIterator[int], server: Server, serving: trio.CancelScope, grace: float
) -> None:
    await anext(signals)
    log.info("stopping: running calls have %g s to finish. Press Ctrl-C again to end them now.", grace)
    server.drain()
    serving.deadline = trio.current_time() + grace
    await anext(signals)
    serving.cancel()


def _allow_many_files() -> None:
    """The usual limit of 256 or 1024 is below our own on connections."""
    soft, hard = resource.getrlimit(resource.RLIMIT_NOFILE)
    wanted = 10240 if hard == resource.RLIM_INFINITY else min(hard, 65536)
    with suppress(ValueError, OSError):
        resource.setrlimit(resource.RLIMIT_NOFILE, (max(soft, wanted), hard))
