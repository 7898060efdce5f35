"""Serving the dashboard's HTML page and its static files.

Functions answer on this origin, so one of them can put a script here. The page is therefore served
in a sandbox: the browser gives it an origin of its own, which no other window or worker can reach into.
"""

import hashlib
import html
import secrets
from functools import cache
from importlib.resources import files

import trio

from agent.http.exchange import Exchange
from agent.http.messages import Response
from agent.http.router import no_route, require
from fdk.wire import Headers, find

# Whatever is answered at the page's address can be loaded in its place, and that address holds half
# of the key. Hence nothing there is stored, or has the functions' origin.
AT_THE_PAGES_ADDRESS: Headers = [
    (b"Content-Security-Policy", b"sandbox"),
    (b"Cache-Control", b"no-store"),
    (b"Vary", b"Accept"),
]
_MEDIA_TYPES = {"js": b"text/javascript", "css": b"text/css", "txt": b"text/plain"}


def wants_page(exchange: Exchange) -> bool:
    return exchange.method in (b"GET", b"HEAD") and b"text/html" in (find(exchange.headers, b"accept") or b"")


async def page(exchange: Exchange, key: str) -> Response:
    nonce = secrets.token_urlsafe(16)
    text = (await _static())["index.html"].decode().format(nonce=nonce, key=html.escape(key))
    policy = [
        "sandbox allow-scripts allow-forms",
        "default-src 'none'",
        f"script-src 'nonce-{nonce}'",  # not 'self', which would take in every function's responses
        f"style-src 'nonce-{nonce}'",
        "connect-src 'self'" + _own_host(exchange),
        "img-src data:",
        "base-uri 'none'",
        "form-action 'none'",
        "frame-ancestors 'none'",
        "require-trusted-types-for 'script'",
        "trusted-types 'none'",
    ]
    headers = [
        (b"Content-Type", b"text/html; charset=utf-8"),
        (b"Content-Security-Policy", "; ".join(policy).encode()),
        (b"Referrer-Policy", b"no-referrer"),
        (b"X-Content-Type-Options", b"nosniff"),
    ]
    return Response(200, headers, text.encode())


async def static_file(exchange: Exchange, path: bytes) -> Response:
    name = path[1:].decode()
    body, media_type = (await _static()).get(name), _MEDIA_TYPES.get(name.rpartition(".")[2])
    if body is None or media_type is None:
        raise no_route(exchange)
    require(exchange, b"GET")
    tag = b'"%b"' % hashlib.sha256(body).hexdigest()[:16].encode()
    headers = [(b"ETag", tag), (b"Cache-Control", b"no-cache")]
    if find(exchange.headers, b"if-none-match") == tag:
        return Response(304, headers)
    return Response(200, [*headers, (b"Content-Type", media_type + b"; charset=utf-8")], body)


def _own_host(exchange: Exchange) -> str:
    """For browsers in which 'self' matches nothing in a sandbox. A policy cannot name an IPv6 address."""
    return "" if b"[" in exchange.host else f" {exchange.host.decode()}"


async def _static() -> dict[str, bytes]:
    return await trio.to_thread.run_sync(_read_files)


@cache
def _read_files() -> dict[str, bytes]:
    found, folders = {}, [("", files(__package__) / "static")]
    for prefix, folder in folders:
        for entry in folder.iterdir():
            if entry.is_dir():
                folders.append((f"{prefix}{entry.name}/", entry))
            else:
                found[prefix + entry.name] = entry.read_bytes()
    return found
