"""Authentication: who a request comes from, and which groups of routes it may use."""

import hmac
import ipaddress
import re
from collections.abc import AsyncIterator
from contextlib import asynccontextmanager
from dataclasses import replace
from typing import NoReturn
from urllib.parse import unquote_to_bytes

from agent.errors import UserError
from agent.gateway.dashboard_keys import DashboardKeys
from agent.gateway.identity import Identity
from agent.http.exchange import Exchange
from agent.http.messages import ClientGone, HttpError
from agent.replicas.identities import CREDENTIAL_PREFIX, ReplicaIdentities
from agent.storage.tokens import ADMIN, ANY_WORKER, READ, TOKEN_PREFIX, Token, Tokens
from agent.tasks import in_background
from fdk.wire import Headers, find

_OUR_PREFIXES = CREDENTIAL_PREFIX.encode(), TOKEN_PREFIX.encode()
_BEARER = re.compile(rb"bearer[ \t]+(.+)", re.IGNORECASE)
_MOST_WORDS = 16  # each costs a digest
_HOW_TO_SIGN_IN = (
    "Send it as `Authorization: Bearer TOKEN`; the fn command takes it from FN_TOKEN."
    " It is in the file `token` in the agent's data folder, unless --token gave it."
)
_NO_LONGER = "that token is unknown, has been revoked or has expired."


def is_loopback(host: str) -> bool:
    try:
        return ipaddress.ip_address(host.strip("[]")).is_loopback
    except ValueError:
        return host.lower() == "localhost"


def refuse_open_access(host: str, *, no_auth: bool) -> None:
    if no_auth and not is_loopback(host):
        raise UserError(f"--no-auth would let anyone who can reach {host} run code here. Use the token.")


class Access:
    def __init__(
        self, tokens: Tokens, identities: ReplicaIdentities, *, no_auth: bool, on_loopback: bool
    ) -> None:
        self.tokens = tokens
        self.dashboard_keys = DashboardKeys()
        self._on_loopback = on_loopback
        self._identities = identities
        self._no_auth = no_auth

    def identify(self, exchange: Exchange) -> Identity:
        given = bearers(exchange.headers)
        token = next((each for each in map(self.tokens.find, given) if each and each.name), None)
        replica = next(filter(None, map(self._identities.by_credential, given)), None)
        if not replica and (by_address := self._identities.by_address(exchange.peer_address)):
            replica = None if exchange.proxied else by_address
        return Identity(token, replica)

    def require_operator(self, exchange: Exchange) -> Identity:
        """One who may at least read."""
        identity = replace(self.identify(exchange), no_auth=self.needs_no_token(exchange))
        if identity.may_read:
            return identity
        if identity.token:
            raise forbidden(identity, READ)
        if any(each.startswith(TOKEN_PREFIX.encode()) for each in bearers(exchange.headers)):
            raise _unauthorized(_NO_LONGER)
        if find(exchange.headers, b"authorization"):
            problem = "that is not the agent's token."
        elif self._no_auth and exchange.proxied:
            problem = "--no-auth does not cover a request through a proxy, so this needs the agent's token."
        elif self._no_auth:
            problem = "--no-auth does not cover another Origin or Host, so this needs the agent's token."
        else:
            problem = "this needs the agent's token."
        raise _unauthorized(f"{problem} {_HOW_TO_SIGN_IN}")

    def needs_no_token(self, exchange: Exchange) -> bool:
        return self._no_auth and is_local_request(exchange)

    def dashboard_link(self, base_url: str) -> str:
        return f"{base_url}/" if self._no_auth else self.dashboard_keys.link(base_url, self.tokens.main)

    def require_viewer(self, exchange: Exchange) -> Identity:
        """Even --no-auth needs a key here, since any site can send the `Origin` that our page does."""
        given = bearers(exchange.headers)
        for token in (*map(self.dashboard_keys.keys.owner, given), self.identify(exchange).token):
            if token and self.tokens.is_valid(token):
                return Identity(token)
        if any(hmac.compare_digest(key, self.dashboard_keys.open_key.encode()) for key in given):
            return Identity(no_auth=True)
        raise _unauthorized("this needs a sign-in. `slimfn dashboard` prints a link.")

    def require_observer(self, exchange: Exchange) -> None:
        if not (self._on_loopback and is_local_request(exchange)):
            self.require_operator(exchange)

    def require_worker(self, exchange: Exchange) -> Identity:
        """A worker that shows a scoped token is held to it, even where it would need none."""
        # Official clients cannot set a header. A + is left as it is, since few would think to escape it.
        in_query = [part[6:] for part in exchange.query.split(b"&") if part.startswith(b"token=")]
        given = [*bearers(exchange.headers), *map(unquote_to_bytes, in_query)]
        if token := next(filter(None, map(self.tokens.find, given)), None):
            if not any(scope in (ADMIN, ANY_WORKER) or scope.startswith("worker:") for scope in token.scopes):
                raise forbidden(Identity(token), "worker:NAME")
            return Identity(token)
        if any(each.startswith(TOKEN_PREFIX.encode()) for each in given):
            raise _unauthorized(_NO_LONGER)
        if self._on_loopback and is_local_request(exchange):
            return Identity()
        advice = "It is in the file `worker-token` in the agent's data folder, unless --worker-token gave it."
        raise _unauthorized(f"this needs the worker token, as `Authorization: Bearer` or `?token=`. {advice}")

    @asynccontextmanager
    async def while_valid(self, identity: Identity) -> AsyncIterator[None]:
        """For a connection that stays open. It ends with the token that opened it."""

        async def watch(token: Token) -> NoReturn:
            await self.tokens.wait_until_invalid(token)
            raise ClientGone(_NO_LONGER)

        if (token := identity.token) is None:
            yield
        else:
            async with in_background(lambda: watch(token)):
                yield

    def without_credentials(self, headers: Headers) -> Headers:
        """A caller's own Authorization is for the function. The agent's is not, however it is written."""
        return [
            (name, value)
            for name, value in headers
            if name.lower() != b"authorization" or not any(map(self._is_ours, _words(value)))
        ]

    def _is_ours(self, word: bytes) -> bool:
        return word.startswith(_OUR_PREFIXES) or bool(
            self.tokens.find(word) or self.dashboard_keys.keys.owner(word)
        )


def forbidden(identity: Identity, scope: str) -> HttpError:
    if identity.token is None:
        return _unauthorized(
            f"--no-auth does not cover this, so it needs the agent's token. {_HOW_TO_SIGN_IN}"
        )
    return HttpError(403, f"this needs the scope {scope}, which the token {identity.name!r} does not have")


def bearers(headers: Headers) -> list[bytes]:
    values = (value for name, value in headers if name.lower() == b"authorization")
    return [found[1] for value in values if (found := _BEARER.fullmatch(value))]


def _words(value: bytes) -> list[bytes]:
    """A proxy may have joined several values with commas, and a token of the user's may hold one."""
    return [*{*value.split(maxsplit=1), *value.replace(b",", b" ").split(maxsplit=_MOST_WORDS)}]


def _unauthorized(message: str) -> HttpError:
    return HttpError(401, message, [(b"WWW-Authenticate", b"Bearer")])


def is_local_request(exchange: Exchange) -> bool:
    """Whether no proxy is behind it, and no web page, by a cross-site request or by DNS rebinding."""
    if exchange.proxied:
        return False
    host = exchange.host.decode()
    name = host.rpartition(":")[0] if ":" in host and not host.endswith("]") else host
    return is_loopback(name) and find(exchange.headers, b"origin") in (None, exchange.origin)
