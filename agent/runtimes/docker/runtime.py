"""Running a function as a container: get its image, check that sockets can be shared, launch."""

import re
from collections.abc import AsyncIterator
from contextlib import AbstractAsyncContextManager, asynccontextmanager
from pathlib import Path
from secrets import token_hex
from typing import TYPE_CHECKING, Any

import trio

from agent.errors import UserError
from agent.functions.spec import FunctionSpec
from agent.log import about, log
from agent.replicas.instance import Instance
from agent.runtimes.docker.confinement import AGENT_LABEL, SOCKET_MOUNT, container_config
from agent.runtimes.docker.container import Container, remove_container
from agent.runtimes.docker.engine import Engine
from agent.runtimes.docker.images import Images
from agent.runtimes.launch import Launch, Launcher
from agent.runtimes.socket_folders import socket_folder
from agent.settings import Settings
from agent.storage.folder import DataFolder

if TYPE_CHECKING:
    from docker import APIClient

_SHARING_ADVICE = (
    "Run the agent on the engine's own host, with a --socket-dir that both see at the same path."
)


class DockerRuntime:
    def __init__(self, settings: Settings, data: DataFolder, socket_root: Path) -> None:
        self._settings = settings
        self._data = data
        self._socket_root = socket_root
        self._engine = Engine()
        self._setting_up = trio.Lock()
        self._info: dict[str, Any] | None = None  # known once the engine has passed our checks
        self._preparations = trio.Semaphore(3)

    async def check_engine(self) -> None:
        await self._engine.follow("asking the engine's version", lambda api: api.version())

    async def remove_leftovers(self) -> None:
        """Remove the containers that bear our data folder's id. Call it only while we run none."""
        marker = trio.Path(self._data.container_marker)
        if not await marker.exists():
            return
        ours = {"label": f"{AGENT_LABEL}={self._data.agent_id}"}
        found = await self._engine.follow(
            "listing containers", lambda api: api.containers(all=True, filters=ours)
        )
        if found:
            log.info("removing %d leftover containers", len(found))
        if all([await remove_container(self._engine, container["Id"]) for container in found]):
            await marker.unlink(missing_ok=True)

    async def prepare(self, spec: FunctionSpec) -> Launcher:
        async with self._preparations:
            image = await self._engine.follow("preparing the image", lambda api: self._get_image(api, spec))
        async with self._setting_up:
            info = self._info = self._info or await self._set_up(spec, image)

        def launch(given: Launch) -> AbstractAsyncContextManager[Instance]:
            return self._container(spec, image, given.environment, given.socket_folder, info).running(
                given.output
            )

        return launch

    def _get_image(self, api: "APIClient", spec: FunctionSpec) -> str:
        def report(line: str) -> None:
            trio.from_thread.check_cancelled()
            log.info("%s", line, extra=about(spec.label))

        images = Images(api, report)
        if spec.source is None:
            return images.obtain(spec.fn.image)
        repository = f"slimfn-{self._data.agent_id}/{_slug(spec.label)}-{spec.fn.id[-6:].lower()}"
        image = images.build_if_new(
            spec, repository, self._settings.base_image, self._settings.limits.max_config_file
        )
        images.remove_others(repository, keep=image)
        return image

    async def _set_up(self, spec: FunctionSpec, image: str) -> dict[str, Any]:
        await self.remove_leftovers()  # in case the engine was away when we started
        await trio.Path(self._data.container_marker).touch()
        info: dict[str, Any] = await self._engine.ask("asking about the engine", lambda api: api.info())
        if "Docker Desktop" in info.get("OperatingSystem", ""):
            raise UserError(
                f"unix sockets cannot cross into Docker Desktop's virtual machine. {_SHARING_ADVICE}"
            )
        # An engine on another file system mounts an empty folder without complaint, and the
        # function would then seem never to listen.
        async with socket_folder(self._socket_root) as folder:
            await trio.Path(folder / "probe").touch()
            container = self._container(spec, image, {}, folder, info)
            async with container.created():
                if not await container.has_file(f"{SOCKET_MOUNT}/probe"):
                    raise UserError(
                        f"the engine cannot see the socket folder {self._socket_root}. {_SHARING_ADVICE}"
                    )
        return info

    def _container(
        self, spec: FunctionSpec, image: str, environment: dict[str, str], folder: Path, info: dict[str, Any]
    ) -> Container:
        config = container_config(
            spec,
            image=image,
            environment=environment,
            socket_folder=str(folder),
            agent_id=self._data.agent_id,
            engine=info,
        )
        return Container(self._engine, f"slimfn-{_slug(spec.label)}-{token_hex(4)}", config)


@asynccontextmanager
async def open_docker_runtime(
    settings: Settings, data: DataFolder, socket_root: Path
) -> AsyncIterator[DockerRuntime]:
    runtime = DockerRuntime(settings, data, socket_root)
    if settings.runtime == "docker":
        await runtime.check_engine()
    await _sweep(runtime)
    try:
        yield runtime
    finally:
        await _sweep(runtime)


async def _sweep(runtime: DockerRuntime) -> None:
    with trio.move_on_after(20, shield=True):
        try:
            await runtime.remove_leftovers()
        except UserError as error:
            log.warning("containers of ours may be left, and will be looked for again: %s", error)


def _slug(name: str) -> str:
    return re.sub("[^a-z0-9]+", "-", name.lower())[:40].strip("-") or "fn"
