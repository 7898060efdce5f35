"""/ws, where workers connect over WebSocket. It has a port to itself."""

from functools import partial

import trio

from agent.catalog.registry import Registry
from agent.errors import UserError
from agent.gateway.access import Access
from agent.gateway.workers.session import Rights, Workers
from agent.http import websocket
from agent.http.exchange import Exchange
from agent.http.router import Route, segments
from agent.http.server import listen
from agent.observability.log import log
from agent.settings import DEFAULT_WS_PORT, Settings


def worker_routes(access: Access, workers: Workers, registry: Registry) -> dict[str, Route]:
    async def connect(exchange: Exchange, rest: bytes) -> None:
        segments(exchange, rest, 0)
        identity = access.require_worker(exchange)
        token_ends = partial(access.tokens.wait_until_invalid, identity.token) if identity.token else None

        def may_wake(name: str) -> bool:
            return (function := registry.by_name(name)) is None or identity.may_depend_on(function.spec)

        rights = Rights(
            identity.may_register, identity.may_subscribe, may_wake, token_ends or trio.sleep_forever
        )
        await workers.serve(websocket.accept(exchange, workers.limits), rights)

    return {"ws": connect}


async def listen_for_workers(settings: Settings) -> list[trio.SocketListener]:
    if settings.ws_port == 0:
        return []
    try:
        return await listen(settings.host, settings.ws_port or DEFAULT_WS_PORT, port_option="--ws-port")
    except UserError as error:
        if settings.ws_port:
            raise
        log.warning("workers cannot connect: %s", error)  # a second agent, say, whose user wants none
        return []
