"""A table of endpoints, which both routes requests and describes them."""

import re
from collections.abc import Awaitable, Callable, Iterable, Mapping
from contextlib import AsyncExitStack
from dataclasses import dataclass, field
from functools import cached_property
from typing import Any, Literal, TypeVar
from urllib.parse import parse_qsl, unquote

import msgspec

from agent.errors import Conflict, NotFound, UserError
from agent.gateway.access import Access, forbidden
from agent.gateway.identity import Identity
from agent.gateway.redaction import redacted
from agent.http.exchange import Exchange
from agent.http.messages import HttpError, Response, json_response, read_all
from agent.http.router import no_route, require
from agent.storage.tokens import ADMIN, READ

T = TypeVar("T")
# `manage` is for an admin token or --no-auth, and `admin` for the token alone.
Right = Literal["read", "manage", "admin"]

_MAX_JSON = 8 * 1024 * 1024


@dataclass
class ApiRequest:
    exchange: Exchange
    parameters: dict[str, str]  # from the path
    base_url: str
    identity: Identity
    cleanup: AsyncExitStack  # closed once the response has been sent

    def config(self, values: dict[str, str]) -> dict[str, str]:
        """As this caller may see it."""
        return values if self.identity.may_manage else dict.fromkeys(values, "(hidden)")

    @cached_property
    def query(self) -> dict[str, str]:
        return dict(parse_qsl(self.exchange.query.decode()))

    async def json(self, kind: type[T]) -> T:
        data = await read_all(self.exchange.body, _MAX_JSON)
        try:
            return msgspec.json.decode(data, type=kind)
        except (msgspec.DecodeError, UnicodeError, RecursionError) as error:
            raise HttpError(400, f"invalid JSON: {error}") from error

    def count(self, name: str, default: int, most: int) -> int:
        text = self.query.get(name, str(default))
        if not re.fullmatch("[0-9]{1,9}", text):
            raise HttpError(400, f"{name}: must be a whole number")
        return min(int(text), most)


@dataclass(frozen=True)
class Endpoint:
    """`handler` returns a `Response`, or a value to send as JSON, or None for 204."""

    method: str
    path: str
    summary: str
    handler: Callable[[ApiRequest], Awaitable[object]]
    body: type | str | None = None  # a type for JSON, or else a media type
    reply: Any = None  # likewise
    query: Mapping[str, str] = field(default_factory=dict)
    status: int = 200
    needs: Right | None = None  # by default `read` for a GET, and else `manage`

    def require_right(self, identity: Identity) -> None:
        needs = self.needs or ("read" if self.method == "GET" else "manage")
        if not {"read": identity.may_read, "manage": identity.may_manage, "admin": identity.has(ADMIN)}[
            needs
        ]:
            raise forbidden(identity, READ if needs == "read" else ADMIN)

    @cached_property
    def pattern(self) -> re.Pattern[str]:
        return re.compile(re.sub(r"\{(\w+)\}", r"(?P<\1>[^/]+)", self.path) + "/?")


class Api:
    def __init__(
        self,
        endpoints: Iterable[Endpoint],
        access: Access,
        admit: Callable[[Exchange], Identity],
        public_url: str | None,
        prefix: str = "/v2",
    ) -> None:
        self._endpoints = list(endpoints)
        self._access = access
        self._admit = admit
        self._prefix = prefix
        self._public_url = public_url

    async def __call__(self, exchange: Exchange, rest: bytes) -> None:
        identity, base_url = self._admit(exchange), self._public_url or exchange.origin.decode()
        endpoint, parameters = self._choose(exchange, self._prefix + rest.decode())
        endpoint.require_right(identity)
        async with AsyncExitStack() as cleanup:
            try:
                result = await endpoint.handler(ApiRequest(exchange, parameters, base_url, identity, cleanup))
            except UserError as error:
                status = {NotFound: 404, Conflict: 409}.get(type(error), 400)
                raise HttpError(status, str(error)) from error
            if not isinstance(result, Response):
                result = Response(204) if result is None else json_response(result)
            if not isinstance(result.body, bytes):
                await cleanup.enter_async_context(self._access.while_valid(identity))
            await exchange.respond(redacted(result, identity))

    def _choose(self, exchange: Exchange, path: str) -> tuple[Endpoint, dict[str, str]]:
        candidates = {
            endpoint.method.encode(): (endpoint, found)
            for endpoint in self._endpoints
            if (found := endpoint.pattern.fullmatch(path))
        }
        if not candidates:
            raise no_route(exchange)
        require(exchange, *candidates)
        endpoint, found = candidates.get(exchange.method) or candidates[b"GET"]
        return endpoint, {name: unquote(value) for name, value in found.groupdict().items()}
