"""A client's settings, checked once: where it connects, its limits, and how it backs off."""

import base64
import random
from collections.abc import Mapping
from dataclasses import dataclass
from ssl import SSLContext
from typing import Self
from urllib.parse import quote, unquote, urlsplit

from slimfaas_client import wire

FIRST_RETRY = 0.1
_URL_PUNCTUATION = "%/?:@!$&'()*+,;=[]"


@dataclass(frozen=True, repr=False)
class Endpoint:
    host: str
    port: int
    authority: str
    target: str
    secure: bool
    ssl_context: SSLContext | None
    headers: list[tuple[bytes, bytes]]

    @classmethod
    def parse(
        cls, url: str, token: str | None, headers: Mapping[str, str], ssl_context: SSLContext | None
    ) -> Self:
        parts = urlsplit(url)
        if parts.scheme not in ("ws", "wss") or not parts.hostname:
            raise ValueError(
                "the URL must begin with ws:// or wss:// and a host, as in ws://localhost:5003/ws"
            )
        secure = parts.scheme == "wss"
        if ssl_context is not None and not secure:
            raise ValueError("ssl_context has no effect on a ws:// URL: use wss://")

        extra = dict(headers)
        has_authorization = any(name.lower() == "authorization" for name in extra)
        if token and has_authorization:
            raise ValueError("give either token or an Authorization header, not both")
        if token:
            extra["Authorization"] = f"Bearer {token.strip()}"
        elif parts.username is not None and not has_authorization:
            credentials = unquote(f"{parts.username}:{parts.password or ''}")
            extra["Authorization"] = f"Basic {base64.b64encode(credentials.encode()).decode()}"

        target = (parts.path or "/") + (f"?{parts.query}" if parts.query else "")
        return cls(
            host=parts.hostname,
            port=parts.port or (443 if secure else 80),
            authority=parts.netloc.rpartition("@")[2],
            target=quote(target, safe=_URL_PUNCTUATION),
            secure=secure,
            ssl_context=ssl_context,
            headers=wire.headers_to_pairs(extra),
        )

    def __repr__(self) -> str:
        """The URL without its credentials and query, which may hold a token."""
        return f"{'wss' if self.secure else 'ws'}://{self.authority}{self.target.partition('?')[0]}"


@dataclass(frozen=True)
class Limits:
    reconnect_delay: float
    ping_interval: float
    ping_timeout: float
    connect_timeout: float
    drain_timeout: float
    cancel_grace: float
    max_message_size: int
    max_body_size: int
    max_spool_size: int
    max_handlers: int
    max_kept_results: int

    def __post_init__(self) -> None:
        for name, value in vars(self).items():
            if name in ("ping_timeout", "connect_timeout", "max_message_size", "max_handlers") and value <= 0:
                raise ValueError(f"{name} must be more than 0, not {value}")
            if value < 0 and name != "ping_interval":  # there, the official client takes it to mean 0
                raise ValueError(f"{name} must be 0 or more, not {value}")


def retry_delay(failures: int, ceiling: float) -> float:
    """Doubles with each failure in a row. The jitter spreads out workers that lost the same server."""
    return min(ceiling, FIRST_RETRY * 2.0 ** min(failures, 32)) * random.uniform(0.5, 1)
