"""Who may do what. Every route asks here."""

import hmac
import ipaddress

from agent.http.exchange import Exchange
from agent.http.messages import HttpError
from fdk.wire import Headers, find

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
    def __init__(self, token: str, *, no_auth: bool) -> None:
        self._token = token.encode()
        self._no_auth = no_auth

    def require_operator(self, exchange: Exchange) -> None:
        if any(map(self._is_token, exchange.headers)) or (self._no_auth and is_local_request(exchange)):
            return
        if find(exchange.headers, b"authorization"):
            problem = "that is not the agent's token."
        elif self._no_auth:
            problem = "--no-auth does not cover another Origin or Host, so this needs the agent's token."
        else:
            problem = "this needs the agent's token."
        raise HttpError(401, f"{problem} {_HOW_TO_SIGN_IN}", [(b"WWW-Authenticate", b"Bearer")])

    def without_credentials(self, headers: Headers) -> Headers:
        """A caller's own Authorization is for the function. The agent's is not."""
        return [header for header in headers if not self._is_token(header)]

    def _is_token(self, header: tuple[bytes, bytes]) -> bool:
        name, value = header
        if name.lower() != b"authorization":
            return False
        scheme, _, token = value.partition(b" ")
        return scheme.lower() == b"bearer" and hmac.compare_digest(token.strip(), self._token)


def is_local_request(exchange: Exchange) -> bool:
    """Whether no web page can be behind it, be that by a cross-site request or by DNS rebinding."""
    host = exchange.host.decode()
    name = host.rpartition(":")[0] if ":" in host and not host.endswith("]") else host
    return is_loopback(name) and find(exchange.headers, b"origin") in (None, exchange.origin)
