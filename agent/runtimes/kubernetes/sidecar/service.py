"""The sidecar's servers: a port for calls to its one replica, and a port for the kubelet's probes."""

from dataclasses import dataclass
from pathlib import Path
from typing import NoReturn

import trio

from agent import process_setup
from agent.dispatch.call import CallError, Unavailable
from agent.dispatch.function import Function
from agent.dispatch.pool import Pool
from agent.errors import UserError
from agent.functions.func_yaml import app_named
from agent.functions.model import DEFAULT_APP, Fn
from agent.functions.spec import FunctionSpec
from agent.http.exchange import Exchange
from agent.http.messages import ClientGone, HttpError, Request, Response, text_response, without
from agent.http.server import Server, listen, local_url
from agent.observability.log import announce, log
from agent.replicas import sidecar_wire
from agent.replicas.fn import FnReplica
from agent.replicas.fn_socket import SOCKET_NAME
from agent.runtimes.kubernetes.sidecar.function_container import FunctionContainer
from agent.settings import Limits
from agent.tasks import in_background, plain_nursery
from fdk.wire import MAX_SOCKET_PATH

# Agents hear of a pod's end at about the time that it does, so a last call may still be on its way.
_QUIET = 1


@dataclass(frozen=True)
class _Caller:
    exchange: Exchange

    async def respond(self, response: Response) -> None:
        response.headers = without(response.headers, sidecar_wire.FAILURE.lower())
        await self.exchange.respond(response)

    def gone(self) -> bool:
        return self.exchange.gone()


class Sidecar:
    def __init__(self, name: str, folder: Path, timeout: float, limits: Limits, concurrency: int) -> None:
        app = app_named(DEFAULT_APP)
        spec = FunctionSpec.of(app, Fn(id=name, app_id=app.id, name=name, timeout=timeout))
        self.stopping = trio.Event()
        self._pool = Pool(limits.max_waiting)
        self._function = Function(spec, self._pool)
        self._folder = folder
        self._limits = limits
        self._concurrency = concurrency
        self._serving: FunctionContainer | None = None
        self._problem = "the function has not started"
        self._calls = 0
        self._pool.on_backlog = self._refuse_if_down

    @property
    def _up(self) -> bool:
        return self._serving is not None and not self._serving.has_ended()

    async def follow_function(self) -> NoReturn:
        while True:
            container = FunctionContainer(self._function.spec.label, self._folder)
            await container.wait_started()
            try:
                await self._serve(container)
            except CallError as error:
                self._problem = str(error)
            log.warning("%s", self._problem)
            self._refuse_if_down()
            await container.clear_files()
            await trio.sleep(0.1)  # what could not be removed is tried again, and must not make us spin

    async def serve_call(self, exchange: Exchange) -> None:
        self._calls += 1
        try:
            request = Request(exchange.method, exchange.target, exchange.headers, exchange.body)
            call, clocks = sidecar_wire.decode_call(request, exchange.origin, self._function.spec.clocks())
            await self._function.call(call, _Caller(exchange), clocks)
        except ClientGone:
            raise
        except HttpError as error:
            error.headers.append((sidecar_wire.FAILURE, sidecar_wire.UP if self._up else sidecar_wire.DOWN))
            raise
        finally:
            self._calls -= 1

    async def serve_probe(self, exchange: Exchange) -> None:
        if exchange.path == b"/drained":
            with trio.move_on_after(self._limits.drain_timeout):
                await self.wait_quiet()
        elif exchange.path not in (b"/alive", b"/ready"):
            raise HttpError(404, "this port has only /alive, /ready and /drained")
        elif not self._up:
            raise HttpError(503, self._problem)
        elif exchange.path == b"/ready" and self.stopping.is_set():
            raise HttpError(503, "the pod is stopping")
        await exchange.respond(text_response("OK"))

    async def wait_quiet(self) -> None:
        began = trio.current_time()
        while self._calls or self._up:
            if not self._calls and trio.current_time() >= max(began, self._pool.last_activity) + _QUIET:
                return
            if self.stopping.is_set() and trio.current_time() >= began + _QUIET:
                # There is time for one run, so a call that began later could be cut short.
                self._pool.fail_waiting(Unavailable("the pod is stopping"))
            await trio.sleep(0.05)

    async def _serve(self, container: FunctionContainer) -> None:
        replica = FnReplica(container, self._folder, container, self._limits, self._concurrency)
        async with in_background(replica.maintain):
            await replica.wait_ready()
            await container.record_files()  # a successor may have taken an old socket's place meanwhile
            self._serving, self._problem = container, "the function is being restarted"
            log.info("the function is ready")
            async with in_background(container.watch):
                await self._pool.serve(replica)

    def _refuse_if_down(self) -> None:
        """A restart can take minutes, and the agent may have another pod."""
        if not self._up:
            self._pool.fail_waiting(Unavailable(self._problem))


async def run_sidecar(
    name: str,
    folder: Path,
    timeout_seconds: float,
    host: str,
    ports: tuple[int, int],
    limits: Limits,
    concurrency: int,
) -> None:
    if len(bytes(folder / SOCKET_NAME)) > MAX_SOCKET_PATH:
        raise UserError(f"--socket-dir {folder} is too long to hold a socket. Mount the volume higher up.")
    if not await trio.Path(folder).is_dir():
        raise UserError(f"{folder} is not a folder. Mount the volume that holds FN_LISTENER at --socket-dir.")
    sidecar = Sidecar(name, folder, timeout_seconds, limits, concurrency)
    calls, probes = await listen(host, ports[0]), await listen(host, ports[1], port_option="--probe-port")
    server, probe_server = Server(sidecar.serve_call, limits), Server(sidecar.serve_probe, limits)
    with process_setup.stop_signals() as signals:
        announce(f"the sidecar is listening on {local_url(host, calls)}")
        async with (
            in_background(sidecar.follow_function),
            process_setup.draining_on(signals, sidecar.stopping.set, limits.drain_timeout),
            plain_nursery() as servers,
        ):
            servers.start_soon(server.run, calls)
            servers.start_soon(probe_server.run, probes)
            await sidecar.stopping.wait()
            await sidecar.wait_quiet()  # with both ports open: the function's preStop hook waits at one
            server.drain()
            probe_server.drain()
