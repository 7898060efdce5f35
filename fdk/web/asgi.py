"""The server's side of ASGI 3, for HTTP, on asyncio."""

from collections.abc import Awaitable, Callable
from typing import Any
from urllib.parse import unquote

from fdk.api import current
from fdk.api.request import Request
from fdk.api.response import Response
from fdk.web.exchange import App, Exchange
from fdk.web.lifespan import Lifespan
from fdk.web.mount import REQUEST_KEY, as_function, mounted


def asgi(app: App) -> Callable[[Request], Awaitable[Response]]:
    """A function that serves an ASGI app, such as FastAPI's or Starlette's: `main = fdk.asgi(app)`."""
    lifespan = Lifespan(app)

    async def serve_app(request: Request) -> Response:
        exchange = Exchange(request)
        task = lifespan.spawn(exchange.run(app, _scope(request, lifespan.state)))
        if call := current.call.get():
            call.app_task = task
        return await exchange.response()

    vars(serve_app)["_fdk_lifespan"] = lifespan
    return as_function(serve_app, app, "asgi")


def _scope(request: Request, state: dict[str, Any]) -> dict[str, Any]:
    at = mounted(request)
    return {
        "type": "http",
        # From 2.4, an app learns from `send` that its caller has left. Before, Starlette listens on
        # `receive` while it streams a response, and so swallows the request's body.
        "asgi": {"version": "3.0", "spec_version": "2.4"},
        "http_version": "1.1",
        "method": request.method,
        "scheme": at.scheme,
        "root_path": unquote(at.root),
        "path": unquote(at.root + at.path),  # unlike WSGI's, it includes the root
        "raw_path": at.root + at.path,
        "query_string": at.query,
        "headers": at.headers,
        "client": (client, 0) if (client := request.client) else None,  # the agent gives no port
        "server": (at.host.strip("[]"), at.port),
        "state": dict(state),
        REQUEST_KEY: request,
    }
