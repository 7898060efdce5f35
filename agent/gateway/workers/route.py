"""/ws, where workers connect over WebSocket. It has a port to itself."""

import trio

from agent.errors import UserError
from agent.gateway.workers.session import Session, Workers
from agent.http import websocket
from agent.http.exchange import Exchange
from agent.http.router import Route, segments
from agent.http.server import listen
from agent.observability.log import log
from agent.settings import DEFAULT_WS_PORT, Settings


def worker_routes(workers: Workers) -> dict[str, Route]:
    async def connect(exchange: Exchange, rest: bytes) -> None:
        segments(exchange, rest, 0)
        identity = workers.access.require_worker(exchange)
        socket = websocket.accept(exchange, workers.limits)
        async with trio.open_nursery() as tasks:
            await Session(workers, socket, identity, tasks).run()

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
