"""Running a function's folder as a process."""

import os
from pathlib import Path

import trio

from agent.dispatch.call import Failed
from agent.errors import UserError
from agent.functions.spec import FunctionSpec
from agent.runtimes.output import Output
from agent.runtimes.process.children import Children
from agent.runtimes.process.installs import Installs
from agent.runtimes.process.launcher import ProcessLauncher
from agent.runtimes.process.templates import SharedTemplates
from agent.runtimes.unused_settings import warn_of_unused
from agent.settings import Settings
from agent.storage.data_folder import DataFolder
from fdk.wire import WRITES_VARIABLE


class ProcessRuntime:
    def __init__(
        self, nursery: trio.Nursery, children: Children, data: DataFolder, settings: Settings
    ) -> None:
        self._children = children
        self._data = data
        self._watches = settings.watch
        self._limits = settings.limits
        self.installs = Installs(data, self._run_step, settings.limits.max_config_file)
        # A debugger needs the function's own start to stop in.
        self._templates = None if settings.debug else SharedTemplates(nursery, children, settings.limits)
        self._ports: set[int] = set()

    async def prepare(self, spec: FunctionSpec) -> ProcessLauncher:
        assert spec.source
        warn_of_unused(spec, ("cpus", "volumes", "networks"), "a process; it is for containers")
        try:
            installed = await self.installs.get(spec)
        except OSError as error:
            raise UserError(f"cannot install its dependencies: {error.filename}: {error.strerror}") from error
        variables = (
            {WRITES_VARIABLE: str(self._data.written_files)} if self._watches and not spec.revision else {}
        )
        launcher = ProcessLauncher(
            spec, spec.source.folder, installed, variables, self._children, self._templates, self._ports
        )
        launcher.warm_up()
        return launcher

    async def _run_step(self, task: str, command: list[str], folder: Path, spec: FunctionSpec) -> None:
        output = Output(spec.label, self._limits.max_log_line, spec.revision)
        # The agent's own environment: an installer needs the operator's proxy, index and certificates.
        async with self._children.run(command, folder, os.environ, output) as child:
            await child.ended.wait()
        if not child.succeeded:
            raise Failed(f"{task} failed: it {child.ending}. Its output is in the agent's log.")
