"""What ASGI and WSGI have in common: an app is mounted at its function's URL."""

import sys
from dataclasses import dataclass

from fdk import wire
from fdk.api.decorator import function
from fdk.api.multimap import encode
from fdk.api.request import Request, host_and_path
from fdk.api.response import Response

TYPE_CHECKING = False
if TYPE_CHECKING:
    from fdk.api.decorator import HandlerT

#: Where an app finds the `Request`, in its scope or environ.
REQUEST_KEY = "fdk.request"


@dataclass(frozen=True)
class Mounted:
    """A request as an app sees it. The paths are still percent-encoded."""

    scheme: str
    host: str
    port: int
    root: bytes  # the part of the URL's path that leads to the function, with no final slash
    path: bytes  # the rest, which starts with one
    query: bytes
    headers: wire.Headers  # with names in lower case


class AppResponse(Response):
    guesses_type = False  # on a 304, a guess would replace the type of the caller's cached copy


def mounted(request: Request) -> Mounted:
    scheme = "https" if request.url.startswith("https:") else "http"
    host, colon, port = request.headers.get("Host", "localhost").rpartition(":")
    if not (colon and port.isdecimal() and len(port) <= 5):  # an IPv6 address has colons of its own
        host, port = host + colon + port, "443" if scheme == "https" else "80"

    # /function/shop and /function/shop/ both have the path "/".
    root = host_and_path(request.url)[1].removesuffix(request.path)

    headers = [(encode(name).lower(), encode(value)) for name, value in request.headers.pairs()]
    length = request.platform_headers.get("Content-Length", "0")
    if length != "0" and "Content-Length" not in request.headers:  # Fn leaves it on the outer message
        headers.append((b"content-length", encode(length)))
    query = encode(request.query_string)
    return Mounted(scheme, host, int(port), encode(root), encode(request.path), query, headers)


def as_function(handler: "HandlerT", app: object, adapter: str) -> "HandlerT":
    """Mark an adapter's handler as if the file that called the adapter had defined and decorated it."""
    if not callable(app):
        raise TypeError(f"fdk.{adapter}() takes the app itself, not a {type(app).__name__}")
    handler.__module__ = sys._getframe(2).f_globals.get("__name__", "")
    return function(handler)
