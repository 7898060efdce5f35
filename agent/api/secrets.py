"""/v2/secrets: setting, listing and deleting stored secrets. No reply holds a value."""

from collections import defaultdict
from collections.abc import Iterator

from msgspec import Struct

from agent.api.endpoints import ApiRequest, Endpoint
from agent.api.progress import MEDIA_TYPE
from agent.api.rollouts import RolloutApi
from agent.api.views import Page
from agent.catalog.catalog import Catalog
from agent.catalog.contents import Change, Contents
from agent.catalog.registry import Registry
from agent.errors import Conflict, NotFound, suggestion
from agent.functions.model import StoredSecret
from agent.http.messages import Response
from agent.observability.log import log
from agent.rollouts.service import Rollouts

_QUERY = {"app": "The one app that it is for. Without this it is for all apps."}


class SecretBody(Struct, forbid_unknown_fields=True):
    value: str
    check: bool = True


class SecretView(Struct):
    name: str
    app: str | None
    updated_at: str
    encrypted: bool
    used_by: list[str]


class Deletion(Struct):
    missed_by: list[str]  # the functions that name it, and now have no value for it
    replaced_for: list[str]  # those that now have the one that is for all apps


class SecretApi:
    def __init__(
        self, catalog: Catalog, registry: Registry, rollouts: Rollouts, rollout_api: RolloutApi
    ) -> None:
        self._rollout_api = rollout_api
        self._catalog = catalog
        self._registry = registry
        self._rollouts = rollouts

    def endpoints(self) -> Iterator[Endpoint]:
        one, summary = "/v2/secrets/{name}", "Set a secret, and replace the replicas that use it"
        yield Endpoint(
            "GET", "/v2/secrets", "List secrets, with no values", self._list, reply=Page[SecretView]
        )
        yield Endpoint("PUT", one, summary, self._set, SecretBody, MEDIA_TYPE, _QUERY)
        yield Endpoint("DELETE", one, "Delete a secret", self._delete, reply=Deletion, query=_QUERY)

    async def _list(self, request: ApiRequest) -> Page[SecretView]:
        await self._catalog.refresh()
        users = defaultdict(list)
        for spec in (function.spec for function in self._registry):
            for value in spec.stored_secrets.values():
                users[value.version].append(spec.label)
        return Page(
            [
                SecretView(
                    each.name, each.app or None, each.updated_at, each.encrypted, sorted(users[each.version])
                )
                for each in sorted(self._catalog.secrets(), key=lambda each: (each.app, each.name))
            ]
        )

    async def _set(self, request: ApiRequest) -> Response:
        body = await request.json(SecretBody)
        secret = self._catalog.secret_codec.record(
            request.query.get("app", ""), request.parameters["name"], body.value
        )
        return await self._rollout_api.respond(request, lambda contents: Change((secret,)), check=body.check)

    async def _delete(self, request: ApiRequest) -> Deletion:
        def plan(contents: Contents) -> Change:
            return Change(remove=(self._find(request.query.get("app", ""), name),))

        name = request.parameters["name"]
        draft = await self._catalog.draft(plan)
        before = {function.spec.fn.id: function.spec for function in self._registry}
        replaced = [spec.label for spec in draft.specs if not spec.runs_like(before.get(spec.fn.id, spec))]
        for failure in (await self._rollouts.roll_out(draft, request.identity.name, check=True)).failures:
            problem = (
                f"{failure.function} would get the {name} that is for all apps, and does not load with it"
            )
            raise Conflict(f"{problem}. Nothing is deleted.")
        log.info("the token %r has deleted the secret %s", request.identity.name, name)
        missing = (
            spec
            for spec in draft.specs
            if spec.options.secrets[name].by_name and name not in spec.stored_secrets
        )
        return Deletion(sorted(spec.label for spec in missing), replaced)

    def _find(self, app: str, name: str) -> StoredSecret:
        secrets = self._catalog.secrets()
        named = {each.app: each for each in secrets if each.name == name}
        if app in named:
            return named[app]
        if named:
            ways = " or ".join(f"--app {each}" if each else "no --app" for each in sorted(named))
            scope = f"the app {app[:100]!r}" if app else "all apps"
            raise NotFound(f"the secret {name} is not set for {scope}. Give {ways}.")
        raise NotFound(
            f"no secret is named {name[:100]!r}.{suggestion(name[:100], (each.name for each in secrets))}"
        )
