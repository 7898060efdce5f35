"""One container's life, from creation to removal."""

from collections.abc import AsyncIterator
from contextlib import asynccontextmanager, closing, suppress
from typing import TYPE_CHECKING, Any

import trio

from agent.dispatch.call import Failed
from agent.errors import UserError
from agent.replicas.instance import LOST, ending_of
from agent.runtimes.docker.engine import Engine
from agent.runtimes.docker.remover import Remover
from agent.runtimes.launch import STOP_GRACE
from agent.runtimes.output import Output
from agent.settings import MIB
from agent.tasks import plain_nursery

if TYPE_CHECKING:
    from docker import APIClient


class Container:
    def __init__(
        self,
        engine: Engine,
        remover: Remover,
        name: str,
        config: dict[str, Any],
        networks: tuple[str, ...],
        port: int,
    ) -> None:
        self.name = name
        self.ended = trio.Event()
        self.ending = ""
        self.own_addresses: tuple[str, ...] = ()
        self._engine = engine
        self._remover = remover
        self._config = config
        self._networks = networks
        self._port = port
        self._discarded = self._paused = False

    def kill(self) -> None:
        self._discarded = True  # its owner is about to remove it, which kills it

    async def pause(self) -> None:
        self._paused = True
        await self._engine.ask("pausing a container", lambda api: api.pause(self.name))

    async def resume(self) -> None:
        await self._engine.ask("resuming a container", lambda api: api.unpause(self.name))
        self._paused = False

    async def address(self) -> tuple[str, int]:
        if self.own_addresses:
            return self.own_addresses[0], self._port
        if ending := await ending_of(self):
            raise Failed(f"the function {ending} before it was ready")
        raise Failed("the function's container has no address, which a web server needs. Check `networks`.")

    @asynccontextmanager
    async def _created(self) -> AsyncIterator[None]:
        try:
            await self._engine.ask(
                "creating a container", lambda api: api.create_container_from_config(self._config, self.name)
            )
            yield
        finally:  # by name, which covers a creation whose answer was lost
            with trio.CancelScope(shield=True):
                await self._remover.remove(self.name)

    @asynccontextmanager
    async def running(self, output: Output) -> AsyncIterator["Container"]:
        try:
            async with self._created(), plain_nursery() as nursery:
                stream = await self._engine.ask("starting a container", self._start)
                follower = trio.CancelScope(shield=True)  # so that its last output is logged
                nursery.start_soon(self._follow, stream, output, follower)
                try:
                    yield self
                finally:
                    with trio.CancelScope(shield=True):
                        await self._stop()
                    follower.deadline = trio.current_time() + 1
        except UserError as error:
            raise Failed(str(error)) from error

    def _start(self, api: "APIClient") -> Any:
        for network in self._networks[1:]:
            api.connect_container_to_network(self.name, network)
        stream = api.attach(self.name, stream=True)  # first, or the earliest lines would be lost
        try:
            api.start(self.name)
            joined = api.inspect_container(self.name)["NetworkSettings"]["Networks"]
        except BaseException:
            _detach(stream)
            raise
        addresses = (joined.get(network, {}).get("IPAddress") for network in (*self._networks, *joined))
        self.own_addresses = tuple(filter(None, addresses))
        return stream

    async def _stop(self) -> None:
        if self._paused:  # a frozen process cannot act on a signal
            with suppress(UserError):
                await self.resume()
        for signal in ("SIGKILL",) if self._discarded else ("SIGTERM", "SIGKILL"):
            if not self.ended.is_set():
                await self._signal(signal)
                with trio.move_on_after(STOP_GRACE):
                    await self.ended.wait()

    async def _signal(self, signal: str) -> None:
        with suppress(UserError):  # it has ended already, or removal will report the engine's fault
            await self._engine.ask("stopping a container", lambda api: api.kill(self.name, signal))

    async def _follow(self, stream: Any, output: Output, scope: trio.CancelScope) -> None:
        def until_exit(api: "APIClient") -> dict[str, Any]:
            try:
                for chunk in stream:
                    trio.from_thread.run(output.feed, chunk)
            finally:
                _detach(stream)
            api.wait(self.name)
            return dict(api.inspect_container(self.name)["State"])

        with scope:
            try:
                self.ending = self._describe(await self._engine.follow("watching its container", until_exit))
            except UserError as error:
                self.ending = f"{LOST}: {error}"
        output.flush()
        self.ended.set()

    def _describe(self, state: dict[str, Any]) -> str:
        limit = f"its `memory` is {self._config['HostConfig'].get('Memory', 0) // MIB} MB"
        if state.get("OOMKilled"):
            return f"ran out of memory ({limit})"
        if state["ExitCode"] == 137:  # the engine can hear of the exit before it hears of the cause
            return f"was killed (exit code 137), perhaps for being out of memory ({limit})"
        return f"exited with code {state['ExitCode']}"


def _detach(stream: Any) -> None:
    """The stream's own `close` leaves the descriptor to the garbage collector, which we seldom run."""
    with suppress(OSError), closing(stream._response):
        stream.close()
