"""Running a function's folder as a process."""

import os
import socket
from collections.abc import AsyncIterator
from contextlib import asynccontextmanager
from pathlib import Path

from agent.builds import bundled_fdk
from agent.dispatch.call import Failed
from agent.errors import UserError
from agent.functions.spec import FunctionSpec
from agent.observability.log import about, log
from agent.replicas.fn_socket import SOCKET_NAME
from agent.runtimes.launch import Launch, Launcher, LocalInstance
from agent.runtimes.output import Output
from agent.runtimes.process.children import LOOPBACK, Children
from agent.runtimes.process.installs import Installs
from agent.settings import Limits
from agent.storage.data_folder import DataFolder
from fdk.wire import SPEEDUPS_VARIABLE, WRITES_VARIABLE


class ProcessRuntime:
    def __init__(
        self, children: Children, data: DataFolder, limits: Limits, *, watches: bool = False
    ) -> None:
        self._children = children
        self._data = data
        self._watches = watches
        self.installs = Installs(data, self._run_step, limits.max_config_file)
        self._limits = limits
        self._ports: set[int] = set()

    async def prepare(self, spec: FunctionSpec) -> Launcher:
        assert spec.source
        for_containers = {key: getattr(spec.options, key) for key in ("cpus", "volumes", "networks")}
        for key, value in (for_containers | {"syslog_url": spec.app.syslog_url}).items():
            if value:
                log.warning(
                    "`%s` has no effect on a process; it is for containers", key, extra=about(spec.label)
                )
        folder = spec.source.folder
        try:
            installed = await self.installs.get(spec)
        except OSError as error:
            raise UserError(f"cannot install its dependencies: {error.filename}: {error.strerror}") from error
        python, import_path = installed.python, os.pathsep.join(installed.import_path)
        # The agent's environment may hold secrets. A program needs only these to find its tools.
        base = {
            "PATH": os.pathsep.join([*installed.programs, os.environ.get("PATH", os.defpath)]),
            "HOME": os.path.expanduser("~"),  # noqa: ASYNC240 (it reads a variable)
            "LANG": "C.UTF-8",
            "PYTHONUNBUFFERED": "1",
            **installed.variables,
            **(
                {WRITES_VARIABLE: str(self._data.written_files)}
                if self._watches and not spec.revision
                else {}
            ),
            **({SPEEDUPS_VARIABLE: "0"} if os.environ.get(SPEEDUPS_VARIABLE) == "0" else {}),
        }
        command = bundled_fdk.python_command(spec.command, str(python))

        @asynccontextmanager
        async def launch(given: Launch) -> AsyncIterator[LocalInstance]:
            port, words = 0, command
            place = {"FN_LISTENER": f"unix:{given.socket_folder / SOCKET_NAME}"}
            if spec.speaks_http:
                self._ports.add(port := self._free_port())
                place = {"HOST": LOOPBACK, "PORT": str(port)}
                words = bundled_fdk.with_address(command, place)
            environment = bundled_fdk.with_import_path(base | given.variables(place), import_path)
            try:
                async with self._children.run(words, folder, environment, given.output) as child:
                    child.port = port
                    yield child
            finally:
                self._ports.discard(port)

        return launch

    async def _run_step(self, task: str, command: list[str], folder: Path, spec: FunctionSpec) -> None:
        output = Output(spec.label, self._limits.max_log_line, spec.revision)
        # The agent's own environment: an installer needs the operator's proxy, index and certificates.
        async with self._children.run(command, folder, os.environ, output) as child:
            await child.ended.wait()
        if not child.succeeded:
            raise Failed(f"{task} failed: it {child.ending}. Its output is in the agent's log.")

    def _free_port(self) -> int:
        """One that is free now, and not promised to another instance that has yet to bind it."""
        while True:
            with socket.socket() as probe:
                probe.bind((LOOPBACK, 0))
                if (port := int(probe.getsockname()[1])) not in self._ports:
                    return port
