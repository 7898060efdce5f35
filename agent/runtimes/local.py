"""Starting a replica on this machine: its environment, its process or container, and its readiness."""

from collections import Counter
from collections.abc import AsyncIterator
from contextlib import AsyncExitStack, asynccontextmanager
from dataclasses import dataclass, field
from functools import partial
from pathlib import Path

import trio

from agent.dispatch.call import Failed, TimedOut
from agent.dispatch.replica import Replica, Starter
from agent.errors import UserError
from agent.functions.spec import FunctionSpec
from agent.http.internal_listeners import InternalListeners
from agent.observability.log import about, log
from agent.replicas.fn import FnReplica
from agent.replicas.identities import ReplicaIdentities, ReplicaIdentity
from agent.replicas.pausing import PausingReplica
from agent.replicas.web import WebReplica
from agent.runtimes.docker.runtime import DockerRuntime, open_docker_runtime
from agent.runtimes.launch import Launch, Launcher, LocalInstance
from agent.runtimes.output import Output
from agent.runtimes.process.children import LOOPBACK, open_children
from agent.runtimes.process.debuggers import Debuggers
from agent.runtimes.process.editors import Editors
from agent.runtimes.process.forking import CannotFork, DoesNotLoad
from agent.runtimes.process.launcher import ProcessLauncher
from agent.runtimes.process.runtime import ProcessRuntime
from agent.runtimes.process.terminal import Terminal
from agent.runtimes.secrets import read_secrets
from agent.runtimes.socket_folders import SocketRoot, socket_folder, socket_root
from agent.runtimes.standby import Copy, SpareCopy, TemplateCopy
from agent.settings import Settings
from agent.storage.data_folder import DataFolder
from agent.tasks import in_background, plain_nursery
from fdk.wire import DEBUG_SOCKET_VARIABLE, EXTENSIONS_VARIABLE, TOKEN_VARIABLE, URL_VARIABLE

_NO_FORK = "its import cannot be forked"


@dataclass(frozen=True)
class LocalReplicas:
    settings: Settings
    socket_root: SocketRoot
    processes: ProcessRuntime
    containers: DockerRuntime
    internal_listeners: InternalListeners | None = None  # without them, replicas are not told of the agent
    editors: Editors = field(default_factory=Editors)
    identities: ReplicaIdentities = field(default_factory=ReplicaIdentities)
    running: Counter[str] = field(default_factory=Counter)  # how many replicas run each upload or image
    _terminal: Terminal = field(default_factory=Terminal)
    _warnings: dict[str, tuple[FunctionSpec, set[str]]] = field(default_factory=dict)  # by function id

    def uses_containers(self, spec: FunctionSpec) -> bool:
        return spec.source is None or "docker" in (self.settings.runtime, spec.options.runtime)

    async def prepare(self, spec: FunctionSpec) -> Starter:
        return partial(self._start, spec, await self.launcher(spec), await self._agent_url(spec))

    @asynccontextmanager
    async def standby(self, spec: FunctionSpec) -> AsyncIterator[Copy]:
        """A template that has imported the function, where its forks are sound; and else a paused replica."""
        launcher, url = await self.launcher(spec), await self._agent_url(spec)

        async with AsyncExitStack() as stack:
            if (
                isinstance(launcher, ProcessLauncher)
                and launcher.may_fork
                and _NO_FORK not in self._warned(spec)
            ):
                launch = Launch(Path(), await self._variables(spec, url, stack), self._output(spec))
                try:
                    forking = await stack.enter_async_context(
                        launcher.with_own_template(launch, self.settings.limits.start_timeout)
                    )
                except DoesNotLoad as error:
                    raise Failed(str(error)) from error
                except CannotFork as error:
                    self._warned(spec).add(_NO_FORK)
                    log.warning("its standby is one paused replica, since %s", error, extra=about(spec.label))
                else:
                    assert forking.own_template
                    fork = partial(self._fork, spec, forking, url, launch.environment.get(TOKEN_VARIABLE, ""))
                    yield TemplateCopy(fork, forking.own_template.lost)
                    return
            loaded_with = await self.environment(spec)

            async def is_current() -> bool:
                return await self.environment(spec) == loaded_with

            replica = await stack.enter_async_context(self._start(spec, launcher, url, paused=True))
            assert isinstance(replica, PausingReplica)
            yield SpareCopy(replica.resumed, replica.lost, is_current)

    @asynccontextmanager
    async def _fork(
        self, spec: FunctionSpec, launcher: Launcher, url: str | None, credential: str
    ) -> AsyncIterator[Replica]:
        """The import may have kept its template's credential, and a fork can outlast its template."""
        with self.identities.holding(credential):
            async with self._start(spec, launcher, url) as replica:
                yield replica

    async def launcher(self, spec: FunctionSpec) -> Launcher:
        runtime = self.containers if self.uses_containers(spec) else self.processes
        seconds = self.settings.limits.prepare_timeout
        with trio.move_on_after(seconds):
            try:
                return await runtime.prepare(spec)
            except UserError as error:
                raise Failed(str(error)) from error
        raise TimedOut(
            f"the function was not pulled, built or installed in {seconds:g} s (--prepare-timeout)"
        )

    async def environment(self, spec: FunctionSpec) -> dict[str, str]:
        secrets = {}
        if spec.options.secrets:
            try:
                secrets = await trio.to_thread.run_sync(read_secrets, spec)
            except UserError as error:
                log.error("%s", error, extra=about(spec.label))  # its path is not for callers
                raise Failed("a secret of the function's cannot be read; see the agent's log") from error
        return spec.environment(secrets)

    async def _agent_url(self, spec: FunctionSpec) -> str | None:
        if self.internal_listeners is None:
            return None
        try:
            address = await self.containers.own_address(spec) if self.uses_containers(spec) else LOOPBACK
            if address is None:
                raise UserError("the agent has no address on its containers' networks")
            return await self.internal_listeners.url_at(address)
        except UserError as error:
            log.info("cannot call other functions: %s", error, extra=about(spec.label))
            return None

    def _warned(self, spec: FunctionSpec) -> set[str]:
        before = self._warnings.get(spec.fn.id)
        warned = before[1] if before and spec.runs_like(before[0]) else set()
        self._warnings[spec.fn.id] = spec, warned
        return warned

    def _output(self, spec: FunctionSpec) -> Output:
        return Output(spec.label, self.settings.limits.max_log_line, spec.revision, self._warned(spec))

    async def _variables(self, spec: FunctionSpec, url: str | None, stack: AsyncExitStack) -> dict[str, str]:
        """For one instance, whose credential is good and whose code is kept until the stack closes."""
        environment = await self.environment(spec)
        self.running[spec.fn.code] += 1
        stack.callback(self.running.__isub__, Counter([spec.fn.code]))
        if not spec.app.syslog_url:  # the engine would send the lines there with our tags in them
            environment[EXTENSIONS_VARIABLE] = "1"
        if url:
            environment[URL_VARIABLE] = url
            if spec.slimfaas.trusted:
                credential = self.identities.credential(ReplicaIdentity(spec.fn.id, trusted=True))
                environment[TOKEN_VARIABLE] = stack.enter_context(credential)
        return environment

    @asynccontextmanager
    async def _start(
        self, spec: FunctionSpec, launcher: Launcher, url: str | None, *, paused: bool = False
    ) -> AsyncIterator[Replica]:
        output, identity = self._output(spec), ReplicaIdentity(spec.fn.id, spec.slimfaas.trusted)
        async with AsyncExitStack() as stack:
            environment = await self._variables(spec, url, stack)
            folder = await stack.enter_async_context(socket_folder(self.socket_root))
            debuggers = None
            if self.settings.debug and not (self.uses_containers(spec) or spec.speaks_http):
                debuggers = Debuggers(spec.label, self._terminal, output)
                path = await stack.enter_async_context(debuggers.listening_in(folder))
                environment |= {DEBUG_SOCKET_VARIABLE: path, **self.editors.variables(spec)}
            launch = Launch(folder, environment, output)
            instance = await stack.enter_async_context(launcher(launch))
            stack.enter_context(
                self.identities.living_at(identity, instance.own_addresses, instance.ended.is_set)
            )
            try:
                replica = await self._ready_replica(spec, launch, instance, debuggers, stack)
            except BaseException:
                instance.kill()
                raise
            pausing = PausingReplica(replica, instance, stays_awake=not spec.options.pause)
            if paused:
                try:
                    await pausing.pause_now()
                except UserError as error:
                    raise Failed(str(error)) from error
            if spec.options.pause:
                await stack.enter_async_context(in_background(pausing.pause_when_idle))
            yield pausing if spec.options.pause or paused else replica
            if replica.ended_unprompted:
                log.warning("an idle replica %s", instance.ending, extra=about(spec.label))

    async def _ready_replica(
        self,
        spec: FunctionSpec,
        launch: Launch,
        instance: LocalInstance,
        debuggers: Debuggers | None,
        stack: AsyncExitStack,
    ) -> FnReplica | WebReplica:
        limits = self.settings.limits
        if spec.speaks_http:
            server = WebReplica(instance, await instance.address(), spec.concurrency, limits.max_head)
            await stack.enter_async_context(in_background(server.maintain))
            await server.wait_ready(spec.options.ready_path, max(limits.start_timeout, spec.clocks().wait))
            return server
        replica = FnReplica(
            instance, launch.socket_folder, debuggers or launch.output, limits, spec.concurrency
        )
        await stack.enter_async_context(in_background(replica.maintain))
        await (replica.wait_ready(debuggers.take_clock) if debuggers else replica.wait_ready())
        return replica


@asynccontextmanager
async def open_local_replicas(
    settings: Settings, data: DataFolder, internal_listeners: InternalListeners | None = None
) -> AsyncIterator[LocalReplicas]:
    editors = Editors(settings.debugpy_ports)
    with socket_root(settings.socket_dir, data.agent_id) as sockets:
        async with (
            open_children(sockets.path()) as children,
            open_docker_runtime(settings, data, sockets) as containers,
            plain_nursery() as nursery,
        ):
            processes = ProcessRuntime(nursery, children, data, settings)
            yield LocalReplicas(settings, sockets, processes, containers, internal_listeners, editors)
            nursery.cancel_scope.cancel()
