"""Giving a process what its folder asks for: a Python, its packages or Node's, and its shared code."""

import os
import shutil
import site
import sys
from collections.abc import Awaitable, Callable
from contextlib import suppress
from dataclasses import dataclass, field
from functools import partial
from hashlib import sha256
from pathlib import Path

import trio
from msgspec import json
from msgspec.structs import replace

from agent.builds import bundled_fdk, installer
from agent.builds.bundle import fingerprint
from agent.builds.dependencies import PLAN_FILE, Dependencies, find_dependencies
from agent.builds.environments import Environments
from agent.builds.node_packages import HOOK_FILES, find_node_packages, node_variables
from agent.builds.python_version import WantedPython
from agent.builds.requirements import EDITABLE
from agent.builds.source_files import Files, digest_of
from agent.builds.uv_command import uv_path
from agent.functions.spec import FunctionSpec
from agent.observability.log import about, log
from agent.storage.data_folder import DataFolder
from fdk.wire import AGENT_PACKAGES_VARIABLE, SHARED_CODE_VARIABLE

_FDK_FOLDER = "slimfn-fdk"

# Takes what the step is called, its command, its folder and the function. It raises if the step fails.
RunStep = Callable[[str, list[str], Path, FunctionSpec], Awaitable[None]]


@dataclass
class Installed:
    python: Path = Path(sys.executable)
    programs: list[str] = field(default_factory=list)  # for PATH
    fdk_path: str = ""  # where a virtualenv finds our FDK
    import_path: list[str] = field(default_factory=list)  # for the function's other code
    variables: dict[str, str] = field(default_factory=dict)


class Installs:
    def __init__(self, data: DataFolder, run_step: RunStep, max_file_size: int) -> None:
        self.environments = Environments(data.virtualenvs, data.uploads)
        self._includes = data.includes
        self._run_step = run_step
        self._max_file_size = max_file_size

    async def get(self, spec: FunctionSpec) -> Installed:
        assert spec.source
        installed = Installed()
        await self._add_python(spec, installed)
        if spec.runs_node:
            await self._add_node(spec, installed)
        if spec.source.includes:
            links = str(await trio.to_thread.run_sync(self._link_includes, spec.source.includes))
            installed.import_path.append(links)
            installed.variables[SHARED_CODE_VARIABLE] = links
        if spec.runs_node:  # an upload has what it includes in its own folder
            shared = [str(spec.source.folder)] if spec.revision else installed.import_path
            if paths := os.pathsep.join(filter(None, [*shared, installed.variables.get("NODE_PATH")])):
                installed.variables["NODE_PATH"] = paths
        return installed

    async def _add_python(self, spec: FunctionSpec, installed: Installed) -> None:
        def find() -> tuple[Dependencies, str, str]:
            found = find_dependencies(spec, self._max_file_size, partial(_warn, spec))
            wanted = WantedPython.of(spec, found)
            python, version = wanted.interpreter()
            if not wanted.allows(version):
                _warn(spec, wanted.difference(version, "Put that Python on the agent's PATH."))
            if not spec.revision:  # so that an edit to the function's own package needs no install
                own = tuple(replace(each, text=EDITABLE, after="") for each in found.projects)
                found = replace(found, projects=own)
            return found, python, fingerprint(found, self._max_file_size)

        async def fill(venv: Path) -> None:
            task = f"installing {dependencies.origin}"
            await self._run_step(
                "creating a virtualenv", [python, "-I", "-m", "venv", "--without-pip", str(venv)], venv, spec
            )
            if dependencies:
                log.info("%s", task, extra=about(spec.label, revision=spec.revision))
                await trio.Path(venv / PLAN_FILE).write_bytes(json.encode(dependencies))
                arguments = [PLAN_FILE, "--python", str(venv / "bin" / "python"), "--uv", uv_path()]
                await self._run_step(task, [sys.executable, "-m", installer.__name__, *arguments], venv, spec)
            await trio.to_thread.run_sync(_link_fdk, venv, python == sys.executable)

        assert spec.source
        dependencies, python, digest = await trio.to_thread.run_sync(find)
        if not dependencies.isolated:
            installed.variables[AGENT_PACKAGES_VARIABLE] = os.pathsep.join(_own_packages())
        if dependencies or python != sys.executable:
            key = digest, python, sys.version, bundled_fdk.packages_for_this_python()
            venv = await self.environments.get(key, spec.source.folder, fill)
            installed.python = venv / "bin" / "python"
            installed.fdk_path = str(venv / _FDK_FOLDER)
        installed.programs.append(str(installed.python.parent))

    async def _add_node(self, spec: FunctionSpec, installed: Installed) -> None:
        async def fill(folder: Path) -> None:
            assert packages
            log.info("installing package.json", extra=about(spec.label, revision=spec.revision))
            await trio.to_thread.run_sync(_copy, packages.files | HOOK_FILES, folder)
            await self._run_step("installing package.json", packages.command, folder, spec)

        assert spec.source
        find = partial(find_node_packages, spec, self._max_file_size, partial(_warn, spec))
        if packages := await trio.to_thread.run_sync(find):
            key = await trio.to_thread.run_sync(digest_of, packages.files | HOOK_FILES)
            folder = await self.environments.get(key, spec.source.folder, fill)
            installed.programs.append(str(folder / "node_modules" / ".bin"))
            installed.variables |= node_variables(folder)

    def _link_includes(self, includes: tuple[Path, ...]) -> Path:
        """A folder that holds only these, so that nothing else beside them can be imported."""
        folder = self._includes / sha256(repr(includes).encode()).hexdigest()[:16]
        folder.mkdir(parents=True, exist_ok=True)
        for path in includes:
            with suppress(FileExistsError):
                (folder / path.name).symlink_to(path)
        return folder


def _warn(spec: FunctionSpec, message: str) -> None:
    log.warning("%s", message, extra=about(spec.label, revision=spec.revision))


def _own_packages() -> list[str]:
    return [folder for folder in (*site.getsitepackages(), site.getusersitepackages()) if folder in sys.path]


def _link_fdk(venv: Path, is_our_python: bool) -> None:
    """With what it needs, unless the function has a version of its own."""
    (venv / _FDK_FOLDER).mkdir()
    for name, folder in (
        bundled_fdk.packages_for_this_python() if is_our_python else bundled_fdk.PACKAGES
    ).items():
        if name == "fdk" or not any(venv.glob(f"lib/*/site-packages/{name}")):
            (venv / _FDK_FOLDER / name).symlink_to(folder)


def _copy(files: Files, folder: Path) -> None:
    for name, content in files.items():
        (folder / name).parent.mkdir(parents=True, exist_ok=True)
        if isinstance(content, bytes):
            (folder / name).write_bytes(content)
        elif content.is_file():
            shutil.copy(content, folder / name)
