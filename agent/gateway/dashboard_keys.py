"""The dashboard's credentials, which keep the agent's token out of the browser.

A link carries a code, which is bound to end up in logs and in the browser's history. So it is good
for one thing only, once: to be traded for a key. A key opens the dashboard's own routes and no others,
as far as the token that asked for the link may.
"""

import hashlib
import secrets
import time
from collections.abc import Callable

from agent.storage.tokens import Token

CODE_LIFETIME = 60 * 60
KEY_LIFETIME = 24 * 60 * 60
MOST = 100  # for each token


class _Secrets:
    """Kept as digests, so that the time which a search takes tells nothing about them."""

    def __init__(self, lifetime: float, clock: Callable[[], float]) -> None:
        self._lifetime = lifetime
        self._clock = clock
        self._issued: dict[bytes, tuple[Token, float]] = {}  # with their expiries

    def issue(self, owner: Token) -> str:
        secret, now = secrets.token_hex(16), self._clock()
        self._issued = {digest: each for digest, each in self._issued.items() if now < each[1]}
        if (
            len(own := [digest for digest, each in self._issued.items() if each[0].name == owner.name])
            >= MOST
        ):
            del self._issued[own[0]]
        self._issued[_digest(secret.encode())] = owner, now + self._lifetime
        return secret

    def owner(self, secret: bytes) -> Token | None:
        owner, expiry = self._issued.get(_digest(secret), (None, 0))
        return owner if self._clock() < expiry else None

    def revoke(self, secret: bytes) -> None:
        self._issued.pop(_digest(secret), None)


class DashboardKeys:
    def __init__(self, clock: Callable[[], float] = time.time) -> None:
        self._codes = _Secrets(CODE_LIFETIME, clock)
        self.keys = _Secrets(KEY_LIFETIME, clock)
        self.open_key = secrets.token_hex(16)  # under --no-auth, the page itself brings this one

    def link(self, base_url: str, owner: Token) -> str:
        # Not a fragment: pasted into a tab where a function's page has set the address to `/`,
        # that would load nothing, and hand the code to that page.
        return f"{base_url}/?sign-in={self._codes.issue(owner)}"

    def redeem(self, code: bytes) -> str | None:
        if (owner := self._codes.owner(code)) is None:
            return None
        self._codes.revoke(code)
        return self.keys.issue(owner)


def _digest(secret: bytes) -> bytes:
    return hashlib.sha256(secret).digest()
