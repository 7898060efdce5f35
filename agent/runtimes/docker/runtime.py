"""Running a function as a container: get its image, check that sockets can be shared, launch."""

from collections.abc import AsyncIterator
from contextlib import AbstractAsyncContextManager, asynccontextmanager, suppress
from dataclasses import dataclass
from functools import partial
from pathlib import Path
from secrets import token_hex
from typing import TYPE_CHECKING, Any

import trio

from agent.builds.bundled_fdk import with_import_path
from agent.builds.docker_client import EngineRefused
from agent.builds.dockerfile import IMPORT_PATH, web_port
from agent.builds.images import Images, short_id, slug
from agent.errors import UserError
from agent.functions.model import Fn
from agent.functions.options import SOCKET_MOUNT
from agent.functions.spec import FunctionSpec
from agent.observability.log import about, log
from agent.replicas.fn_socket import SOCKET_NAME
from agent.runtimes.docker.confinement import AGENT_LABEL, container_config
from agent.runtimes.docker.container import Container
from agent.runtimes.docker.engine import Engine
from agent.runtimes.docker.networks import isolated_network, own_address, remove_networks
from agent.runtimes.docker.remover import Remover
from agent.runtimes.docker.socket_sharing import Sharing, create_volumes, find_sharing, prove_sharing
from agent.runtimes.launch import Launch, Launcher, LocalInstance
from agent.runtimes.socket_folders import SocketRoot
from agent.settings import Settings
from agent.storage.data_folder import DataFolder
from agent.tasks import in_background

if TYPE_CHECKING:
    from docker import APIClient

_VERSION_TIMEOUT = 10


@dataclass(frozen=True)
class _Setup:
    info: dict[str, Any]
    sharing: Sharing


class DockerRuntime:
    def __init__(self, settings: Settings, data: DataFolder, socket_root: SocketRoot) -> None:
        self._settings = settings
        self._data = data
        self._socket_root = socket_root
        self._labels = {AGENT_LABEL: data.agent_id}
        # `slimfn deploy` tags what it builds here. That marks it as ours, and keeps it from a prune.
        self.deployed_repository = f"slimfn-{data.agent_id}/deployed"
        self._engine = Engine()
        self.remover = Remover(self._engine)
        self._setting_up = trio.Lock()
        self._setup: _Setup | None = None  # known once the engine has passed our checks
        self._slow_preparations = trio.Semaphore(3)

    async def check_engine(self) -> None:
        await self._engine.follow("asking the engine's version", lambda api: api.version())

    async def remove_leftovers(self) -> None:
        """Remove the containers and networks that bear our data folder's id, while we run none."""
        marker = trio.Path(self._data.container_marker)
        if not await marker.exists():
            return
        ours = {"label": f"{AGENT_LABEL}={self._data.agent_id}"}
        found = await self._engine.follow(
            "listing containers", lambda api: api.containers(all=True, filters=ours)
        )
        if found:
            log.info("removing %d leftover containers", len(found))
        if all([await self.remover.remove(container["Id"]) for container in found]):
            await self._engine.follow(
                "removing networks", lambda api: remove_networks(api, self._data.agent_id)
            )
            await marker.unlink(missing_ok=True)

    async def remove_built_images(self, spec: FunctionSpec) -> None:
        repository = self._repository(spec)
        await self._engine.ask(
            "removing images", lambda api: Images(api, print).remove_others(repository, "")
        )

    async def remove_images_of_upload(self, folder: Path) -> None:
        if await trio.Path(self._data.has_built_uploads).exists():  # else there may be no engine to ask
            repository = self._upload_repository(folder)
            await self._engine.ask(
                "removing images", lambda api: Images(api, print).remove_others(repository, "")
            )

    async def remove_deployed_image(self, tag: str) -> bool:
        """If `slimfn deploy` built it for this agent. Returns False while a container prevents that."""
        name = f"{self.deployed_repository}:{tag}"
        return await self._engine.ask("removing an image", lambda api: Images(api, print).untag(name))

    async def image_id(self, name: str) -> str:
        """What an image's name stands for now; nothing if that cannot be told."""
        with trio.move_on_after(_VERSION_TIMEOUT), suppress(UserError):
            return await self._engine.follow(
                "looking for an image", lambda api: Images(api, log.warning).identify(name)
            )
        return ""

    async def own_address(self, spec: FunctionSpec) -> str | None:
        """Where this function's containers could reach us."""
        with suppress(UserError):  # a missing network is reported when a container is to join it
            networks = await self._networks(spec)
            return await self._engine.ask("looking at networks", lambda api: own_address(api, networks))
        return None

    async def prepare(self, spec: FunctionSpec) -> Launcher:
        image = await self._image(spec)
        async with self._setting_up:
            setup = self._setup = self._setup or await self._set_up(image["Id"])
            await self._engine.ask(
                "creating volumes",
                lambda api: create_volumes(api, spec.options.volumes, image["Id"], self._labels),
            )
        built_in = image["Config"] or {}
        import_path = IMPORT_PATH if f"PYTHONPATH={IMPORT_PATH}" in (built_in.get("Env") or ()) else None
        port = web_port(spec, exposed=built_in.get("ExposedPorts") or ())
        place = {"FN_LISTENER": f"unix:{SOCKET_MOUNT}/{SOCKET_NAME}"}
        if spec.speaks_http:
            place = {"HOST": "0.0.0.0", "PORT": str(port)}
        networks = await self._networks(spec)
        if not (spec.slimfaas.trusted or spec.options.networks) and networks == self._settings.networks:
            problem = "is Untrusted, but can reach the other containers on the agent's network"
            log.warning("%s. Give it `networks` of its own.", problem, extra=about(spec.label))

        def launch(given: Launch) -> AbstractAsyncContextManager[LocalInstance]:
            config = container_config(
                spec,
                image=image["Id"],
                environment=with_import_path(given.variables(place), import_path),
                socket_mount=setup.sharing.mount(given.socket_folder),
                networks=networks,
                agent_id=self._data.agent_id,
                engine=setup.info,
            )
            name = f"slimfn-{slug(spec.label)}-{token_hex(4)}"
            return Container(self._engine, self.remover, name, config, networks, port).running(given.output)

        return launch

    async def _networks(self, spec: FunctionSpec) -> tuple[str, ...]:
        if (chosen := spec.options.networks or self._settings.networks) or spec.slimfaas.trusted:
            return chosen
        async with self._setting_up:  # the engine would make two of one name
            name = await self._engine.ask(
                "creating a network", lambda api: isolated_network(api, self._data.agent_id, spec.fn.id)
            )
        return (name,) if name else ()

    async def _image(self, spec: FunctionSpec) -> dict[str, Any]:
        def report(line: str) -> None:
            trio.from_thread.check_cancelled()
            log.info("%s", line, extra=about(spec.label))

        def find(api: "APIClient") -> dict[str, Any] | None:
            return Images(api, report).find(spec.fn.code)

        def get(api: "APIClient") -> dict[str, Any]:
            warn = partial(log.warning, "%s", extra=about(spec.label, revision=spec.revision))
            images, settings = Images(api, report, warn), self._settings
            if spec.source is None:
                return _pull(images, spec.fn)
            if spec.revision:  # kept until the upload goes, for a rollback
                self._data.has_built_uploads.touch()
            repository = (
                self._upload_repository(spec.source.folder) if spec.revision else self._repository(spec)
            )
            image = images.build_if_new(
                spec, repository, settings.base_image, settings.limits.max_config_file
            )
            if not spec.revision:
                images.remove_others(repository, keep=image["Id"])
            return image

        # An image that is here already does not queue behind others' pulls and builds.
        if spec.source is None and (image := await self._engine.ask("looking for the image", find)):
            return image
        async with self._slow_preparations:
            return await self._engine.follow("preparing the image", get)

    def _repository(self, spec: FunctionSpec) -> str:
        return f"slimfn-{self._data.agent_id}/{slug(spec.label)}-{spec.fn.id[-6:].lower()}"

    def _upload_repository(self, folder: Path) -> str:
        return f"slimfn-{self._data.agent_id}/upload-{folder.name}"

    async def _set_up(self, image: str) -> _Setup:
        def check(api: "APIClient") -> _Setup:
            sharing = find_sharing(api, self._socket_root.parent, self._settings.socket_volume)
            prove_sharing(api, sharing, inside, image, self._labels)
            return _Setup(api.info(), sharing)

        inside = self._socket_root.path()
        await self.remove_leftovers()  # in case the engine was away when we started
        await trio.Path(self._data.container_marker).touch()
        return await self._engine.ask("checking the engine", check)


def _pull(images: Images, fn: Fn) -> dict[str, Any]:
    if not fn.image_id.startswith("sha256:"):
        return images.pull(fn.code)
    # An id cannot be pulled, but the image may have been pushed under its tag since.
    with suppress(EngineRefused):
        if not fn.image.startswith("slimfn-") and (image := images.pull(fn.image))["Id"] == fn.image_id:
            return image
    problem = f"the image of revision {fn.revision}, {short_id(fn.image_id)}, is not on this agent's engine"
    raise UserError(f"{problem}. Deploy again, with --registry if the agent is on another machine.")


@asynccontextmanager
async def open_docker_runtime(
    settings: Settings, data: DataFolder, socket_root: SocketRoot
) -> AsyncIterator[DockerRuntime]:
    runtime = DockerRuntime(settings, data, socket_root)
    if settings.runtime == "docker":
        await runtime.check_engine()
    await _sweep(runtime)
    try:
        async with in_background(runtime.remover.keep_trying):
            yield runtime
    finally:
        await _sweep(runtime)


async def _sweep(runtime: DockerRuntime) -> None:
    with trio.move_on_after(20, shield=True):
        try:
            await runtime.remove_leftovers()
        except UserError as error:
            log.warning("containers of ours may be left, and will be looked for again: %s", error)
