"""/v2/tokens: making, listing and revoking tokens that have scopes."""

import re
from collections.abc import Iterator
from datetime import UTC, datetime
from typing import Annotated

from msgspec import Meta, Struct, structs

from agent.api.endpoints import ApiRequest, Endpoint
from agent.api.views import Page
from agent.catalog.registry import Registry
from agent.errors import UserError
from agent.gateway.identity import check_scope, default_qualified_name, function_names
from agent.observability.log import log
from agent.storage.tokens import Token, Tokens

_NAME = re.compile(r"[A-Za-z0-9][\w.@+-]{0,127}", re.ASCII)
_CENTURY = 100 * 366 * 24 * 60 * 60


class TokenBody(Struct, forbid_unknown_fields=True):
    name: str
    scopes: Annotated[list[str], Meta(min_length=1, max_length=1000)]
    expires_in: Annotated[float, Meta(gt=0, le=_CENTURY, description="Seconds.")] | None = None


class TokenView(Struct):
    name: str
    scopes: list[str]
    created_at: datetime
    expires_at: datetime | None
    expired: bool


class NewToken(TokenView):
    token: str
    warnings: list[str]


class Revocation(Struct):
    unconfirmed_agents: int  # they cannot reach the database, and accept the token until they can


class TokenApi:
    def __init__(self, tokens: Tokens, registry: Registry) -> None:
        self._tokens = tokens
        self._registry = registry

    def endpoints(self) -> Iterator[Endpoint]:
        path, one = "/v2/tokens", "/v2/tokens/{name}"
        yield Endpoint("GET", path, "List tokens", self._list, reply=Page[TokenView], needs="admin")
        yield Endpoint(
            "POST", path, "Make a token, shown only once", self._create, TokenBody, NewToken, needs="admin"
        )
        yield Endpoint("DELETE", one, "Revoke a token", self._revoke, reply=Revocation, needs="admin")

    async def _list(self, request: ApiRequest) -> Page[TokenView]:
        return Page(list(map(self._view, self._tokens.named.values())))

    async def _create(self, request: ApiRequest) -> NewToken:
        body = await request.json(TokenBody)
        if not _NAME.fullmatch(body.name):
            rule = "1 to 128 ASCII letters, digits and . _ @ + -, and starts with a letter or a digit"
            raise UserError(f"{body.name[:130]!r} cannot name a token. A name has {rule}.")
        scopes = tuple(dict.fromkeys(body.scopes))
        for scope in scopes:
            check_scope(scope)
        # Settled now, since a plain name can pass to a function of another app.
        meanings, warnings = {}, []
        for name in function_names(scopes):
            function = self._registry.by_name(name)
            meanings[name] = function.spec.qualified_name if function else default_qualified_name(name)
            if not function:
                warnings.append(f"no function is named {name!r} yet. The token will open {meanings[name]}.")
        token, secret = await self._tokens.create(body.name, scopes, body.expires_in, meanings)
        log.info("the token %r has made the token %r", request.identity.name, token.name)
        return NewToken(**structs.asdict(self._view(token)), token=secret, warnings=warnings)

    async def _revoke(self, request: ApiRequest) -> Revocation:
        unconfirmed = await self._tokens.revoke(name := request.parameters["name"])
        log.info("the token %r has revoked the token %r", request.identity.name, name)
        return Revocation(unconfirmed)

    def _view(self, token: Token) -> TokenView:
        expires_at = datetime.fromtimestamp(token.expires_at, UTC) if token.expires_at else None
        created_at = datetime.fromtimestamp(token.created_at, UTC)
        return TokenView(
            token.name, list(token.scopes), created_at, expires_at, not self._tokens.is_valid(token)
        )
