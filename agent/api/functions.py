"""/v2/functions: deploying functions, and showing them by name with their replicas."""

from collections.abc import Callable, Iterator
from typing import Any, Literal
from urllib.parse import quote

import trio
from msgspec import Struct

from agent import __version__
from agent.api.endpoints import ApiRequest, Endpoint
from agent.api.views import Page
from agent.catalog.catalog import Catalog
from agent.catalog.deployment import Deployment, deploy
from agent.catalog.registry import Registry
from agent.dispatch.function import Function
from agent.errors import NotFound, StorageUnavailable, suggestion
from agent.functions.spec import FunctionSpec
from agent.http.messages import pieces_of
from agent.scaling.decision import Decision
from agent.scaling.scaler import Scaler
from agent.settings import Settings
from agent.storage.uploads import Uploads


class AgentInfo(Struct):
    version: str
    runtime: str
    base_image: str | None
    image_repository: str  # where `slimfn deploy` tags the images that it builds for this agent


class Upload(Struct):
    image: str


class ReplicaView(Struct):
    name: str
    running_calls: int
    served_calls: int


class FunctionView(Struct, kw_only=True):
    name: str
    app: str
    id: str
    origin: Literal["deployed", "served", "registered", "discovered"]
    runs_as: Literal["process", "container", "worker"]
    revision: int | None
    image: str | None
    image_id: str | None
    folder: str | None
    url: str
    invoke_url: str
    triggers: dict[str, str]
    memory: int | None
    timeout: float
    min_replicas: int | None
    max_replicas: int | None
    config: dict[str, str]
    annotations: dict[str, Any]
    replicas: list[ReplicaView]
    starting_replicas: int
    waiting_calls: int
    last_start_failure: str | None
    scaling: Decision | None


def named_function(registry: Registry, name: str) -> Function:
    if (function := registry.by_name(name)) is None:
        known = {name for f in registry for name in (registry.name_of(f), f.spec.qualified_name)}
        raise NotFound(f"no function is named {name[:200]!r}.{suggestion(name[:200], known)}")
    return function


class FunctionApi:
    def __init__(
        self,
        catalog: Catalog,
        registry: Registry,
        scaler: Scaler,
        uploads: Uploads,
        settings: Settings,
        uses_containers: Callable[[FunctionSpec], bool],
        image_repository: str,
    ) -> None:
        self._image_repository = image_repository
        self._catalog = catalog
        self._registry = registry
        self._scaler = scaler
        self._uploads = uploads
        self._settings = settings
        self._uses_containers = uses_containers

    def endpoints(self) -> Iterator[Endpoint]:
        yield Endpoint("GET", "/v2/agent", "How the agent runs source", self._agent, reply=AgentInfo)
        yield Endpoint("GET", "/v2/functions", "List all functions", self._list, reply=Page[FunctionView])
        yield Endpoint("GET", "/v2/functions/{name}", "Get one by its name", self._get, reply=FunctionView)
        summary = "Create or update a function, with its app and triggers, in one step"
        yield Endpoint("POST", "/v2/deployments", summary, self._deploy, Deployment, FunctionView)
        summary = "Upload source as a gzipped tar; the reply names it for use as an image"
        yield Endpoint("POST", "/v2/sources", summary, self._upload, "application/gzip", Upload)

    async def _agent(self, request: ApiRequest) -> AgentInfo:
        return AgentInfo(
            __version__, self._settings.runtime, self._settings.base_image, self._image_repository
        )

    async def _list(self, request: ApiRequest) -> Page[FunctionView]:
        views = self.views(list(self._registry), request)
        return Page(sorted(views, key=lambda view: (view.app, view.name)))

    async def _get(self, request: ApiRequest) -> FunctionView:
        return self.views([named_function(self._registry, request.parameters["name"])], request)[0]

    async def _deploy(self, request: ApiRequest) -> FunctionView:
        wanted = await request.json(Deployment)
        change = await self._catalog.change(lambda contents: deploy(contents, wanted), request.identity.name)
        function = self._registry.by_id(change.subject.id)
        assert function
        return self.views([function], request)[0]

    async def _upload(self, request: ApiRequest) -> Upload:
        try:
            scratch = await trio.to_thread.run_sync(self._uploads.scratch_file)
            async with trio.wrap_file(scratch) as archive:
                async for piece in pieces_of(request.exchange.body):
                    await archive.write(piece)
                image = await trio.to_thread.run_sync(self._uploads.add, scratch)
            await self._catalog.keep_upload(image)
            return Upload(image)
        except OSError as error:
            raise StorageUnavailable(f"the source cannot be stored: {error.strerror}") from error

    def views(self, functions: list[Function], request: ApiRequest) -> list[FunctionView]:
        decisions = self._scaler.explain(functions)
        return [self._view(function, decisions.get(function), request) for function in functions]

    def _view(self, function: Function, decision: Decision | None, request: ApiRequest) -> FunctionView:
        spec, provisioner, base_url = function.spec, self._registry.provisioner_of(function), request.base_url
        served = self._catalog.is_served(spec.fn.id)
        stored: Literal["discovered", "deployed"] = "discovered" if spec.workload else "deployed"
        return FunctionView(
            name=spec.fn.name,
            app=spec.app.name,
            id=spec.fn.id,
            origin="registered" if spec.virtual else "served" if served else stored,
            runs_as="worker" if spec.virtual else "container" if self._uses_containers(spec) else "process",
            revision=spec.revision or None,
            image=None if spec.source else spec.fn.image or None,
            image_id=spec.fn.image_id or None,
            folder=str(spec.source.folder) if spec.source else None,
            url=f"{base_url}/function/{quote(self._registry.name_of(function), safe='$&+=:@')}",
            invoke_url=f"{base_url}/invoke/{spec.fn.id}",
            triggers={trigger.name: trigger.address(base_url, spec.app) for trigger in spec.triggers},
            memory=spec.fn.memory if provisioner else None,
            timeout=spec.clocks().run,
            min_replicas=spec.bounds.minimum if provisioner else None,
            max_replicas=spec.bounds.maximum if provisioner else None,
            config=request.config(spec.app.config | spec.fn.config),
            annotations=spec.app.annotations | spec.fn.annotations,
            replicas=[ReplicaView(m.replica.name, m.active, m.served) for m in function.pool.members],
            starting_replicas=provisioner.starting if provisioner else 0,
            waiting_calls=function.pool.statistics().waiting,
            last_start_failure=provisioner.failure if provisioner else None,
            scaling=decision,
        )
