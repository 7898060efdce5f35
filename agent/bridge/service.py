"""Wiring the bridge together, and stopping it in order."""

import logging
from collections import Counter
from collections.abc import Iterator, Sequence
from contextlib import AsyncExitStack, ExitStack, contextmanager
from dataclasses import dataclass, field
from pathlib import Path
from ssl import SSLContext

from agent import process_setup
from agent.bridge.relay import Relay
from agent.catalog.registry import Registry
from agent.errors import UserError
from agent.functions.model import MAX_TIMEOUT
from agent.functions.registration import announced_configuration
from agent.functions.spec import FunctionSpec
from agent.gateway.startup_banner import NO_ISOLATION
from agent.http.exchange import Exchange
from agent.http.internal_listeners import open_internal_listeners
from agent.http.messages import HttpError, Response, discard
from agent.http.router import Router, require, segments
from agent.observability.log import about, announce, log
from agent.runtimes.local import open_local_replicas
from agent.runtimes.runtime import Runtime
from agent.scaling.service import start_scaling
from agent.settings import Settings
from agent.storage.data_folder import DataFolder, FolderInUse, claim
from agent.tasks import plain_nursery
from slimfaas_client import PathVisibilityConfig, SlimFaasClient, SlimFaasClientConfig, SubscribeEventConfig

_MOST_BRIDGES = 100
_MOST_CALLS = 100_000  # that a gateway lets a worker announce
_ONLY_CALLBACKS = (
    "a bridge takes only the callbacks of deferred calls. Send other calls to the gateway's own URL."
)


@dataclass(frozen=True)
class Gateway:
    url: str
    token: str | None = field(repr=False)
    capacity: int | None
    tls: SSLContext | None = None


async def run_bridge(gateway: Gateway, specs: Sequence[FunctionSpec], settings: Settings) -> None:
    """Until SIGTERM or Ctrl-C, or until a registration is refused."""
    clients = [_client(gateway, spec, settings) for spec in specs]
    process_setup.allow_many_files()
    async with AsyncExitStack() as stack:
        stack.enter_context(_client_logs())
        data = stack.enter_context(_own_folder(settings.data_dir))
        internal_listeners = await stack.enter_async_context(open_internal_listeners(settings.replica_port))
        replicas = await stack.enter_async_context(open_local_replicas(settings, data, internal_listeners))
        signals = stack.enter_context(process_setup.stop_signals())
        services = await stack.enter_async_context(plain_nursery())

        runtime = Runtime(replicas)
        registry = Registry(services, runtime.provisioner, settings.limits.max_waiting)
        start_scaling(services, registry, lambda _: Counter(), settings.scrape_interval, runtime.namespace)
        registry.offer(specs)
        relays = [Relay(function, client) for function, client in zip(registry, clients, strict=True)]
        services.start_soon(internal_listeners.serve, _callback_routes(relays), settings.limits)

        def drain() -> None:
            for client in clients:
                services.start_soon(client.close)

        async def stay_registered(client: SlimFaasClient) -> None:
            await client.run_forever()
            if client.registration_error:
                drain()

        announce(f"slimfn is bridging {', '.join(spec.fn.name for spec in specs)}")
        if not all(map(replicas.uses_containers, specs)):
            announce(NO_ISOLATION)
        process_setup.collect_garbage_less()
        async with (
            process_setup.draining_on(signals, drain, settings.limits.drain_timeout),
            plain_nursery() as running,
        ):
            for client in clients:
                running.start_soon(stay_registered, client)
        services.cancel_scope.cancel()
    for client in clients:
        if client.registration_error:
            raise UserError(f"the gateway refused a function: {client.registration_error}")


def _client(gateway: Gateway, spec: FunctionSpec, settings: Settings) -> SlimFaasClient:
    own, words = spec.slimfaas, {True: "Private", False: "Public", None: None}
    if spec.options.rate_limit:
        problem = "`rate_limit` has no effect through a bridge, which cannot tell callers apart"
        log.warning(problem, extra=about(spec.label))
    capacity = spec.bounds.maximum * (1 if spec.speaks_http else spec.concurrency)
    config = SlimFaasClientConfig(
        spec.fn.name,
        subscribe_events=[
            SubscribeEventConfig(each.event, words[each.private]) for each in own.subscribe_events
        ],
        default_visibility=own.default_visibility,
        paths_start_with_visibility=[
            PathVisibilityConfig(rule.plain.decode(), "Private" if rule.private else "Public")
            for rule in own.paths_start_with_visibility
        ],
        configuration=announced_configuration(spec),
        number_parallel_request=own.number_parallel_request,
        number_parallel_request_per_pod=gateway.capacity or min(capacity, _MOST_CALLS),
        default_trust=own.default_trust,
    )
    try:
        return SlimFaasClient(
            gateway.url,
            config,
            token=gateway.token,
            ssl_context=gateway.tls,
            drain_timeout=settings.limits.drain_timeout,
            cancel_grace=MAX_TIMEOUT,  # cancelling a running call would cost its replica
        )
    except ValueError as error:
        raise UserError(str(error)) from error


def _callback_routes(relays: Sequence[Relay]) -> Router:
    async def callback(exchange: Exchange, rest: bytes) -> None:
        name, call_id, outcome = segments(exchange, rest, 3)
        require(exchange, b"POST")
        await discard(exchange.body)
        for relay in relays:
            await relay.report(name, call_id, 200 if outcome.lower() == "success" else 500)
        await exchange.respond(Response(200))

    async def refuse(exchange: Exchange, rest: bytes) -> None:
        raise HttpError(501, _ONLY_CALLBACKS)

    others = dict.fromkeys(["function", "async-function", "publish-event"], refuse)
    return Router({"async-function-callback": callback, **others})


@contextmanager
def _own_folder(data_dir: Path) -> Iterator[DataFolder]:
    """The first that is free. Using the same ones again keeps caches, and finds what a crash left."""
    with ExitStack() as stack:
        for number in range(_MOST_BRIDGES):
            try:
                folder = stack.enter_context(claim(data_dir / "bridges" / str(number)))
            except FolderInUse:
                continue
            yield folder
            return
    raise UserError(f"{_MOST_BRIDGES} bridges are using {data_dir}. Give this one another --data-dir.")


@contextmanager
def _client_logs() -> Iterator[None]:
    """Make the client's logger a child of ours, so that its lines about the connection are printed."""
    theirs = logging.getLogger("slimfaas_client")
    parent, theirs.parent = theirs.parent, log
    try:
        yield
    finally:
        theirs.parent = parent
