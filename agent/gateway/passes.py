"""The dashboard's credentials, which keep the agent's token out of the browser.

A link carries a code, which is bound to end up in logs and in the browser's history. So it is good
for one thing only, once: to be traded for a key. A key opens the dashboard's own routes and no others.
"""

import hashlib
import secrets
import time
from collections.abc import Callable

CODE_LIFETIME = 60 * 60
KEY_LIFETIME = 24 * 60 * 60
MOST = 100


class _Secrets:
    """Kept as digests, so that the time which a search takes tells nothing about them."""

    def __init__(self, lifetime: float, clock: Callable[[], float]) -> None:
        self._lifetime = lifetime
        self._clock = clock
        self._expiries: dict[bytes, float] = {}

    def issue(self) -> str:
        secret = secrets.token_hex(16)
        self._expiries[_digest(secret.encode())] = self._clock() + self._lifetime
        if len(self._expiries) > MOST:
            del self._expiries[next(iter(self._expiries))]
        return secret

    def __contains__(self, secret: bytes) -> bool:
        return self._clock() < self._expiries.get(_digest(secret), 0)

    def revoke(self, secret: bytes) -> None:
        self._expiries.pop(_digest(secret), None)


class Passes:
    def __init__(self, clock: Callable[[], float] = time.time) -> None:
        self._codes = _Secrets(CODE_LIFETIME, clock)
        self.keys = _Secrets(KEY_LIFETIME, clock)
        self.open_key = secrets.token_hex(16)  # under --no-auth, the page itself brings this one

    def link(self, base_url: str) -> str:
        # Not a fragment: pasted into a tab where a function's page has set the address to `/`,
        # that would load nothing, and hand the code to that page.
        return f"{base_url}/?sign-in={self._codes.issue()}"

    def trade(self, code: bytes) -> str | None:
        if code not in self._codes:
            return None
        self._codes.revoke(code)
        return self.keys.issue()


def _digest(secret: bytes) -> bytes:
    return hashlib.sha256(secret).digest()
