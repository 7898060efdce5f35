"""The dashboard's routes: its page at `/`, and its sign-in, API and files under `/dashboard`."""

from collections.abc import Iterable, Iterator
from dataclasses import replace

from msgspec import Struct

from agent.api.endpoints import Api, ApiRequest, Endpoint
from agent.dashboard.page import AT_THE_PAGES_ADDRESS, page, static_file, wants_page
from agent.gateway.access import Access, bearers
from agent.http.exchange import Exchange
from agent.http.messages import HttpError, Response, json_response, read_all
from agent.http.router import Route, no_route, require, shift
from agent.storage.tokens import READ

# The sandboxed page is a foreign origin even to us. Allowing all is safe, since nothing but a key
# that the caller itself sends opens these routes.
_HEADERS = [
    (b"Access-Control-Allow-Origin", b"*"),
    (b"Cache-Control", b"no-store"),
    (b"X-Content-Type-Options", b"nosniff"),
]
_PREFLIGHT = [(b"Access-Control-Allow-Headers", b"Authorization"), (b"Access-Control-Max-Age", b"7200")]
_FROM_THE_QUEUE_API = {
    ("GET", "/v2/queue/calls"),
    ("GET", "/v2/queue/calls/{id}"),
    ("POST", "/v2/queue/calls/{id}/retry"),
    ("POST", "/v2/queue/retry"),
}


class Link(Struct):
    url: str


def link_endpoints(access: Access) -> Iterator[Endpoint]:
    async def make(request: ApiRequest) -> Link:
        if (token := request.identity.token) and request.identity.has(READ):
            return Link(access.dashboard_keys.link(request.base_url, token))
        return Link(request.base_url + "/")  # --no-auth let it in, and that opens nothing private

    yield Endpoint(
        "POST", "/v2/dashboard/links", "Make a link that signs in, once", make, reply=Link, needs="read"
    )


def for_dead_letters(queue_endpoints: Iterable[Endpoint]) -> Iterator[Endpoint]:
    for endpoint in queue_endpoints:
        if (endpoint.method, endpoint.path) in _FROM_THE_QUEUE_API:
            yield replace(endpoint, path=endpoint.path.removeprefix("/v2"))


class DashboardRoutes:
    def __init__(
        self, access: Access, endpoints: Iterable[Endpoint], public_url: str | None, greeting: Route
    ) -> None:
        self._access = access
        self._greeting = greeting
        sign_out = Endpoint("POST", "/sign-out", "Give up the key", self._sign_out, needs="read")
        self._api = Api([*endpoints, sign_out], access, access.require_viewer, public_url, prefix="")

    def routes(self) -> dict[str, Route]:
        return {"": self.root, "dashboard": self.below}

    async def root(self, exchange: Exchange, rest: bytes) -> None:
        exchange.default_headers += AT_THE_PAGES_ADDRESS
        if rest or not wants_page(exchange):
            return await self._greeting(exchange, rest)
        key = self._access.dashboard_keys.open_key if self._access.needs_no_token(exchange) else ""
        return await exchange.respond(await page(exchange, key))

    async def below(self, exchange: Exchange, rest: bytes) -> None:
        exchange.default_headers += _HEADERS
        match shift(rest):
            case "api", _ if exchange.method == b"OPTIONS":
                await exchange.respond(Response(204, _PREFLIGHT))
            case "api", b"/sign-in":
                await exchange.respond(await self._sign_in(exchange))
            case "api", path:
                await self._api(exchange, path)
            case "static", path:
                await exchange.respond(await static_file(exchange, path))
            case "", b"":
                await exchange.respond(Response(302, [(b"Location", b"../" if rest else b"./")]))
            case _:
                raise no_route(exchange)

    async def _sign_in(self, exchange: Exchange) -> Response:
        require(exchange, b"POST")
        if key := self._access.dashboard_keys.redeem(await read_all(exchange.body, 1024)):
            return json_response({"key": key})
        raise HttpError(403, "that link has been used, or has expired")

    async def _sign_out(self, request: ApiRequest) -> None:
        for key in bearers(request.exchange.headers):
            self._access.dashboard_keys.keys.revoke(key)
