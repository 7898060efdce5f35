"""A table of endpoints, which both routes requests and describes them."""

import re
from collections.abc import Awaitable, Callable, Iterable, Mapping
from dataclasses import dataclass, field
from functools import cached_property
from typing import Any, TypeVar
from urllib.parse import parse_qsl, unquote

import msgspec

from agent.catalog.contents import Conflict, NotFound
from agent.errors import UserError
from agent.gateway.router import no_route, require
from agent.http.exchange import Exchange
from agent.http.messages import HttpError, Response, json_response, read_all

T = TypeVar("T")

_MAX_JSON = 8 * 1024 * 1024


@dataclass
class ApiRequest:
    exchange: Exchange
    parameters: dict[str, str]  # from the path
    base_url: str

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

    @cached_property
    def pattern(self) -> re.Pattern[str]:
        return re.compile(re.sub(r"\{(\w+)\}", r"(?P<\1>[^/]+)", self.path) + "/?")


class Api:
    def __init__(
        self,
        endpoints: Iterable[Endpoint],
        admit: Callable[[Exchange], None],
        public_url: str | None,
        prefix: str = "/v2",
    ) -> None:
        self._endpoints = list(endpoints)
        self._admit = admit
        self._prefix = prefix
        self._public_url = public_url

    async def __call__(self, exchange: Exchange, rest: bytes) -> None:
        self._admit(exchange)
        endpoint, parameters = self._choose(exchange, self._prefix + rest.decode())
        request = ApiRequest(exchange, parameters, self._public_url or exchange.origin.decode())
        try:
            result = await endpoint.handler(request)
        except UserError as error:
            status = {NotFound: 404, Conflict: 409}.get(type(error), 400)
            raise HttpError(status, str(error)) from error
        if not isinstance(result, Response):
            result = Response(204) if result is None else json_response(result)
        await exchange.respond(result)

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
