"""Replicas on this machine: a runtime launches an instance, and a replica is put in front of it."""

from collections.abc import AsyncIterator
from contextlib import asynccontextmanager
from functools import partial
from pathlib import Path

import trio

from agent.dispatch.call import Failed, TimedOut
from agent.dispatch.replica import Replica, Starter
from agent.errors import UserError
from agent.functions.spec import FunctionSpec
from agent.log import about, log
from agent.replicas.fn import FnReplica
from agent.runtimes.launch import Launch, Launcher, Runtime
from agent.runtimes.output import Output
from agent.runtimes.socket_folders import socket_folder
from agent.settings import Settings
from agent.tasks import beside
from fdk.wire import EXTENSIONS_VARIABLE


class LocalReplicas:
    def __init__(
        self, settings: Settings, socket_root: Path, processes: Runtime, containers: Runtime
    ) -> None:
        self._settings = settings
        self._limits = settings.limits
        self._socket_root = socket_root
        self._processes = processes
        self._containers = containers

    def uses_containers(self, spec: FunctionSpec) -> bool:
        if spec.source is None or self._settings.runtime == "docker":
            return True
        return spec.options.runtime == "docker"

    async def prepare(self, spec: FunctionSpec) -> Starter:
        runtime = self._containers if self.uses_containers(spec) else self._processes
        seconds = self._limits.prepare_timeout
        with trio.move_on_after(seconds):
            try:
                return partial(self._start, spec, await runtime.prepare(spec))
            except UserError as error:
                raise Failed(str(error)) from error
        raise TimedOut(
            f"the function was not pulled, built or installed in {seconds:g} s (--prepare-timeout)"
        )

    @asynccontextmanager
    async def _start(self, spec: FunctionSpec, launcher: Launcher) -> AsyncIterator[Replica]:
        output = Output(spec.label, self._limits.max_log_line)
        environment = spec.environment() | {EXTENSIONS_VARIABLE: "1"}
        async with (
            socket_folder(self._socket_root) as folder,
            launcher(Launch(folder, environment, output)) as instance,
        ):
            replica = FnReplica(instance, folder, output, self._limits)
            async with beside(replica.keep_house):
                try:
                    await replica.wait_ready()
                except BaseException:
                    instance.kill()
                    raise
                yield replica
            if replica.ended_unprompted:
                log.warning("an idle replica %s", instance.ending, extra=about(spec.label))
