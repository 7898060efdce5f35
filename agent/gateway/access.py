"""Who may do what. Every route asks here."""

import hmac
import ipaddress
from urllib.parse import unquote_to_bytes

from agent.gateway.passes import Passes
from agent.http.exchange import Exchange
from agent.http.messages import HttpError
from agent.insiders import CREDENTIAL_PREFIX, Insider, Insiders
from fdk.wire import Headers, find

_REPLICAS = CREDENTIAL_PREFIX.encode()
_HOW_TO_SIGN_IN = (
    "Send it as `Authorization: Bearer TOKEN`; the fn command takes it from FN_TOKEN."
    " It is in the file `token` in the agent's data folder, unless --token gave it."
)


def is_loopback(host: str) -> bool:
    try:
        return ipaddress.ip_address(host.strip("[]")).is_loopback
    except ValueError:
        return host.lower() == "localhost"


class Access:
    def __init__(
        self, token: str, worker_token: str, insiders: Insiders, *, no_auth: bool, on_loopback: bool
    ) -> None:
        self._token = token.encode()
        self._tokens = (self._token, worker_token.encode())
        self._on_loopback = on_loopback
        self._insiders = insiders
        self._no_auth = no_auth
        self.passes = Passes()

    def require_operator(self, exchange: Exchange) -> None:
        if self.has_token(exchange) or self.needs_no_token(exchange):
            return
        if find(exchange.headers, b"authorization"):
            problem = "that is not the agent's token."
        elif self._no_auth and exchange.proxied:
            problem = "--no-auth does not cover a request through a proxy, so this needs the agent's token."
        elif self._no_auth:
            problem = "--no-auth does not cover another Origin or Host, so this needs the agent's token."
        else:
            problem = "this needs the agent's token."
        raise HttpError(401, f"{problem} {_HOW_TO_SIGN_IN}", [(b"WWW-Authenticate", b"Bearer")])

    def needs_no_token(self, exchange: Exchange) -> bool:
        return self._no_auth and is_local_request(exchange)

    def dashboard_link(self, base_url: str) -> str:
        return f"{base_url}/" if self._no_auth else self.passes.link(base_url)

    def require_viewer(self, exchange: Exchange) -> None:
        """Even --no-auth needs a key here, since any site can send the `Origin` that our page does."""
        open_key = self.passes.open_key.encode()
        if not (
            self.is_signed_in(exchange) or any(hmac.compare_digest(b, open_key) for b in bearers(exchange))
        ):
            message = "this needs a sign-in. `slimfn dashboard` prints a link."
            raise HttpError(401, message, [(b"WWW-Authenticate", b"Bearer")])

    def is_signed_in(self, exchange: Exchange) -> bool:
        return self.has_token(exchange) or any(key in self.passes.keys for key in bearers(exchange))

    def require_observer(self, exchange: Exchange) -> None:
        if not (self._on_loopback and is_local_request(exchange)):
            self.require_operator(exchange)

    def require_worker(self, exchange: Exchange) -> None:
        if self._on_loopback and is_local_request(exchange):
            return
        # Official clients cannot set a header. A + is left as it is, since few would think to escape it.
        in_query = [part[6:] for part in exchange.query.split(b"&") if part.startswith(b"token=")]
        if not any(map(self._is_token, [*map(_bearer, exchange.headers), *map(unquote_to_bytes, in_query)])):
            advice = (
                "It is in the file `worker-token` in the agent's data folder, unless --worker-token gave it."
            )
            message = f"this needs the worker token, as `Authorization: Bearer` or `?token=`. {advice}"
            raise HttpError(401, message, [(b"WWW-Authenticate", b"Bearer")])

    def admits(self, exchange: Exchange, *, private: bool) -> bool:
        """What is private is for the token and for trusted replicas. To others it does not exist."""
        if not private or self.has_token(exchange):
            return True
        insider = self.replica_behind(exchange)
        return insider is not None and insider.trusted

    def replica_behind(self, exchange: Exchange) -> Insider | None:
        for bearer in bearers(exchange):
            if insider := self._insiders.by_credential(bearer):
                return insider
        return None if exchange.proxied else self._insiders.by_address(exchange.peer_address)

    def without_credentials(self, headers: Headers) -> Headers:
        """A caller's own Authorization is for the function. The agent's is not."""
        return [header for header in headers if not self._is_ours(_bearer(header))]

    def has_token(self, exchange: Exchange) -> bool:
        return any(hmac.compare_digest(_bearer(header), self._token) for header in exchange.headers)

    def _is_ours(self, bearer: bytes) -> bool:
        return bool(bearer) and (self._is_token(bearer) or bearer.startswith(_REPLICAS))

    def _is_token(self, given: bytes) -> bool:
        return any(hmac.compare_digest(given, token) for token in self._tokens)


def bearers(exchange: Exchange) -> list[bytes]:
    return list(filter(None, map(_bearer, exchange.headers)))


def _bearer(header: tuple[bytes, bytes]) -> bytes:
    name, value = header
    if name.lower() != b"authorization":
        return b""
    scheme, _, token = value.partition(b" ")
    return token.strip() if scheme.lower() == b"bearer" else b""


def is_local_request(exchange: Exchange) -> bool:
    """Whether no proxy is behind it, and no web page, by a cross-site request or by DNS rebinding."""
    if exchange.proxied:
        return False
    host = exchange.host.decode()
    name = host.rpartition(":")[0] if ":" in host and not host.endswith("]") else host
    return is_loopback(name) and find(exchange.headers, b"origin") in (None, exchange.origin)
