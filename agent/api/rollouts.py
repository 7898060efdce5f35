"""/v2/rollouts, and a function's revisions: deploying with a check, the history, and going back."""

from collections.abc import Iterator
from typing import Annotated

from msgspec import Meta, Struct
from msgspec.structs import replace

from agent.api.endpoints import ApiRequest, Endpoint
from agent.api.functions import FunctionApi, FunctionView, named_function
from agent.api.progress import MEDIA_TYPE, with_progress
from agent.api.views import Page
from agent.catalog import revisions
from agent.catalog.catalog import Catalog
from agent.catalog.contents import Change, Contents, Plan
from agent.catalog.deployment import Deployment, deploy_together
from agent.catalog.registry import Registry
from agent.errors import Conflict
from agent.functions.model import Fn
from agent.http.messages import Response
from agent.observability.log import about, log
from agent.rollouts.check import Failure
from agent.rollouts.service import Rollouts


class RolloutBody(Struct, forbid_unknown_fields=True):
    deployments: Annotated[list[Deployment], Meta(min_length=1)]
    check: bool = True


class RollbackBody(Struct, forbid_unknown_fields=True):
    to: int | None = None
    check: bool = True


class RolloutResult(Struct):
    stored: bool
    failures: list[Failure]
    functions: list[FunctionView]  # those that the request was for and that exist, as they are now
    warnings: list[str]


class RevisionView(Struct):
    revision: int
    current: bool
    created_at: str
    token: str | None
    changes: list[str]
    code: str
    rolled_back_to_by: str | None  # for the current one: the token that went back to it


class RolloutApi:
    def __init__(
        self, catalog: Catalog, registry: Registry, rollouts: Rollouts, functions: FunctionApi
    ) -> None:
        self._catalog = catalog
        self._registry = registry
        self._rollouts = rollouts
        self._functions = functions

    def endpoints(self) -> Iterator[Endpoint]:
        summary = "Deploy functions together, once a replica of each has loaded"
        yield Endpoint("POST", "/v2/rollouts", summary, self._deploy, RolloutBody, MEDIA_TYPE)
        path, summary = "/v2/functions/{name}", "List a function's revisions, the newest first"
        yield Endpoint("GET", f"{path}/revisions", summary, self._history, reply=Page[RevisionView])
        summary = "Go back to an earlier revision"
        yield Endpoint("POST", f"{path}/rollback", summary, self._roll_back, RollbackBody, MEDIA_TYPE)

    async def respond(
        self, request: ApiRequest, plan: Plan, *, check: bool, first_step: str = ""
    ) -> Response:
        """A change that is invalid is refused with a status. The rest is told as it happens."""

        async def roll_out() -> RolloutResult:
            if first_step:
                log.info(
                    "%s, by the token %r",
                    first_step,
                    request.identity.name,
                    extra=about(draft.specs[0].label),
                )
            outcome = await self._rollouts.roll_out(draft, request.identity.name, check=check)
            named = [record for record in draft.change.put if isinstance(record, Fn)]
            functions = list(filter(None, (self._registry.by_id(fn.id) for fn in named)))
            warnings = [
                f"{fn.name} has the app's settings of revision {fn.revision}, until its next deploy"
                for fn in named
                if fn.app_settings and outcome.stored
            ]
            return RolloutResult(
                outcome.stored, outcome.failures, self._functions.views(functions, request), warnings
            )

        draft = await self._catalog.draft(plan)
        return await with_progress(request, roll_out)

    async def _deploy(self, request: ApiRequest) -> Response:
        body = await request.json(RolloutBody)
        return await self.respond(
            request, lambda contents: deploy_together(contents, body.deployments), check=body.check
        )

    async def _history(self, request: ApiRequest) -> Page[RevisionView]:
        fn = await self._stored_function(request)
        return Page(
            [
                RevisionView(
                    each.number,
                    each.number == fn.revision,
                    each.created_at,
                    each.token or None,
                    list(each.changes),
                    each.code,
                    fn.rollback.token if fn.rollback and each.number == fn.revision else None,
                )
                for each in reversed(self._catalog.history(fn.id))
            ]
        )

    async def _roll_back(self, request: ApiRequest) -> Response:
        body, fn = await request.json(RollbackBody), await self._stored_function(request)
        number = revisions.choose(self._catalog.history(fn.id), fn.revision, body.to).number

        def plan(contents: Contents) -> Change:
            target = revisions.choose(self._catalog.history(fn.id), 0, number)
            return revisions.rollback(contents, target, request.identity.name)

        kept = {each.number: each for each in self._catalog.history(fn.id)}
        changes = ", ".join(
            revisions.differences(kept[fn.revision], replace(kept[number], app=kept[fn.revision].app))
        )
        step = f"going from revision {fn.revision} to {number} ({changes or 'only its app differs'})"
        return await self.respond(request, plan, check=body.check, first_step=step)

    async def _stored_function(self, request: ApiRequest) -> Fn:
        await self._catalog.refresh()
        spec = named_function(self._registry, request.parameters["name"]).spec
        if not spec.revision:
            origin = (
                "served from a folder"
                if self._catalog.is_served(spec.fn.id)
                else "not deployed through slimfn"
            )
            raise Conflict(f"{spec.label} has no revisions, since it is {origin}")
        return spec.fn
