"""Starting one function's processes: by a fork where it could not tell, and else as new programs."""

import os
import re
import socket
from collections.abc import AsyncIterator, Mapping
from contextlib import AsyncExitStack, asynccontextmanager, suppress
from dataclasses import dataclass, replace
from pathlib import Path

from agent.builds import bundled_fdk
from agent.functions.spec import FunctionSpec
from agent.replicas.fn_socket import SOCKET_NAME
from agent.runtimes.launch import Launch, LocalInstance
from agent.runtimes.process.children import LOOPBACK, Children
from agent.runtimes.process.forking import CannotFork, ForkedProcess, Template, can_fork, open_template
from agent.runtimes.process.installs import Installed
from agent.runtimes.process.templates import SharedTemplates
from fdk.wire import SPEEDUPS_VARIABLE, TOKEN_VARIABLE

# Python or the C library reads these as it starts, which a template has done already.
_READ_AT_START = re.compile(
    rf"(PYTHON|LD_|LC_|MALLOC_|GLIBC_|OPENSSL_|SETUPTOOLS_).*|LANG|LOCPATH|HOME|{SPEEDUPS_VARIABLE}"
)


@dataclass(frozen=True)
class ProcessLauncher:
    spec: FunctionSpec
    folder: Path
    installed: Installed
    variables: Mapping[str, str]  # beyond those of every process and those of each launch
    children: Children
    templates: SharedTemplates | None  # None if no process may be forked
    ports: set[int]  # that instances have been told to bind
    own_template: Template | None = None

    @property
    def may_fork(self) -> bool:
        return (
            self.templates is not None
            and self.spec.command[0] == "fdk"
            and not self.spec.speaks_http
            and can_fork()
        )

    def warm_up(self) -> None:
        if self.templates and self.may_fork:
            self.templates.warm_up(self.installed.python, self._for_shared_template())

    @asynccontextmanager
    async def __call__(self, given: Launch) -> AsyncIterator[LocalInstance]:
        port, command = 0, self._command()
        place = {"FN_LISTENER": f"unix:{given.socket_folder / SOCKET_NAME}"}
        async with AsyncExitStack() as stack:
            if self.spec.speaks_http:
                self.ports.add(port := self._free_port())
                stack.callback(self.ports.discard, port)
                place = {"HOST": LOOPBACK, "PORT": str(port)}
                command = bundled_fdk.with_address(command, place)
            environment = self._environment(given.variables(place))
            if forked := await self._fork(environment, given):
                running = self.children.supervising(forked, given.output)
            else:
                running = self.children.run(command, self.folder, environment, given.output)
            child = await stack.enter_async_context(running)
            child.port = port
            yield child

    @asynccontextmanager
    async def with_own_template(self, given: Launch, seconds: float) -> AsyncIterator["ProcessLauncher"]:
        """One that has imported the function. Raises `CannotFork` if its forks would not be sound."""
        environment = self._environment(given.variables({}))
        async with open_template(
            self.children, self._command(), self.folder, environment, given.output, seconds
        ) as template:
            yield replace(self, own_template=template)

    async def _fork(self, environment: Mapping[str, str], given: Launch) -> ForkedProcess | None:
        arguments = self.spec.command[1:]
        with suppress(CannotFork):
            if template := self.own_template:
                if template.changes(environment).keys() <= {"FN_LISTENER", TOKEN_VARIABLE}:
                    return await template.fork(arguments, Path(), environment)
                template.lost.set()  # a secret's file has changed since the import
            is_plain = self.may_fork and not any(map(_READ_AT_START.fullmatch, given.environment))
            if (
                is_plain
                and self.templates
                and (template := await self.templates.get(self.installed.python, self._for_shared_template()))
            ):
                return await template.fork(arguments, self.folder, environment)
        return None

    def _command(self) -> list[str]:
        return bundled_fdk.python_command(self.spec.command, str(self.installed.python))

    def _common(self) -> dict[str, str]:
        """The agent's environment may hold secrets. A program needs only these to find its tools."""
        return {
            "HOME": os.path.expanduser("~"),
            "LANG": "C.UTF-8",
            "PYTHONUNBUFFERED": "1",
            **({SPEEDUPS_VARIABLE: "0"} if os.environ.get(SPEEDUPS_VARIABLE) == "0" else {}),
        }

    def _for_shared_template(self) -> dict[str, str]:
        return bundled_fdk.with_import_path(self._common(), self.installed.fdk_path)

    def _environment(self, own: Mapping[str, str]) -> dict[str, str]:
        installed = self.installed
        path = os.pathsep.join([*installed.programs, os.environ.get("PATH", os.defpath)])
        environment = {**self._common(), "PATH": path, **installed.variables, **self.variables, **own}
        ours = os.pathsep.join(filter(None, [installed.fdk_path, *installed.import_path]))
        return bundled_fdk.with_import_path(environment, ours)

    def _free_port(self) -> int:
        """One that is free now, and not promised to another instance that has yet to bind it."""
        while True:
            with socket.socket() as probe:
                probe.bind((LOOPBACK, 0))
                if (port := int(probe.getsockname()[1])) not in self.ports:
                    return port
