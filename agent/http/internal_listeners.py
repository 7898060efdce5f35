"""The listeners through which replicas call the agent, opened on an address when one needs it."""

import math
from collections.abc import AsyncIterator
from contextlib import ExitStack, asynccontextmanager

import trio

from agent.http.server import Handler, Server, listen
from agent.settings import Limits


class InternalListeners:
    def __init__(self, port: int, closing: ExitStack) -> None:
        self._port = port
        self._closing = closing
        self._urls: dict[str, str] = {}
        self._opening = trio.Lock()
        self._opened, self._to_serve = trio.open_memory_channel[list[trio.SocketListener]](math.inf)

    async def url_at(self, address: str) -> str:
        """Raises `UserError` if we cannot listen there."""
        async with self._opening:
            if address not in self._urls:
                listeners = await listen(address, self._port, port_option="--replica-port")
                self._closing.callback(listeners[0].socket.close)
                self._urls[address] = f"http://{address}:{listeners[0].socket.getsockname()[1]}"
                self._opened.send_nowait(listeners)  # no more than the machine has addresses
        return self._urls[address]

    async def serve(self, handler: Handler, limits: Limits) -> None:
        async with trio.open_nursery() as nursery:
            async for listeners in self._to_serve:
                nursery.start_soon(Server(handler, limits).run, listeners)


@asynccontextmanager
async def open_internal_listeners(port: int) -> AsyncIterator[InternalListeners]:
    with ExitStack() as closing:
        yield InternalListeners(port, closing)
