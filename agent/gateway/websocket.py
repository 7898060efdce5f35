"""/ws, which has a port to itself."""

from agent.gateway.access import Access
from agent.gateway.router import Route, segments
from agent.http import websocket
from agent.http.exchange import Exchange
from agent.workers.session import Workers


def worker_routes(access: Access, workers: Workers) -> dict[str, Route]:
    async def connect(exchange: Exchange, rest: bytes) -> None:
        segments(exchange, rest, 0)
        access.require_worker(exchange)
        await workers.serve(websocket.accept(exchange, workers.limits))

    return {"ws": connect}
