"""Running a function's folder as a process."""

import os
import sys
from contextlib import AbstractAsyncContextManager
from pathlib import Path

import trio

from agent.functions.spec import FunctionSpec
from agent.replicas.fn_socket import SOCKET_NAME
from agent.replicas.instance import Instance
from agent.runtimes import kit
from agent.runtimes.launch import Launch, Launcher
from agent.runtimes.process.children import Children
from agent.runtimes.process.virtualenvs import KIT_FOLDER, Virtualenvs
from agent.runtimes.requirements import read_requirements
from agent.settings import Limits


class ProcessRuntime:
    def __init__(self, children: Children, virtualenvs: Path, limits: Limits) -> None:
        self._children = children
        self._virtualenvs = Virtualenvs(virtualenvs, children, limits.max_log_line)
        self._limits = limits

    async def prepare(self, spec: FunctionSpec) -> Launcher:
        assert spec.source
        folder = spec.source.folder
        python, base = Path(sys.executable), {}
        requirements = await trio.to_thread.run_sync(read_requirements, folder, self._limits.max_config_file)
        if requirements:
            venv = await self._virtualenvs.get(requirements, spec.label)
            python, base = venv / "bin" / "python", {"PYTHONPATH": str(venv / KIT_FOLDER)}
        # The agent's environment may hold secrets. A program needs only these to find its tools.
        base |= {
            "PATH": os.pathsep.join([str(python.parent), os.environ.get("PATH", os.defpath)]),
            "HOME": os.path.expanduser("~"),  # noqa: ASYNC240 (it reads a variable)
            "LANG": "C.UTF-8",
            "PYTHONUNBUFFERED": "1",
        }
        command = kit.python_command(spec.options.command, str(python))

        def launch(given: Launch) -> AbstractAsyncContextManager[Instance]:
            environment = (
                base | given.environment | {"FN_LISTENER": f"unix:{given.socket_folder / SOCKET_NAME}"}
            )
            return self._children.run(command, folder, environment, given.output)

        return launch
