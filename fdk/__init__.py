"""Write functions for slimfn, or for any server that keeps Fn's container contract.

    @fdk.function
    def hello(request: fdk.Request) -> dict:
        return {"hello": request.query.get("name", "world")}

`fdk.api` holds that interface, `fdk.testing` calls it, `fdk.server` serves it, and `fdk.agent`
calls other functions. `fdk.asgi` and `fdk.wsgi`, from `fdk.web`, make a function of a web app.
The modules named in `_OFFICIAL_MODULES` are those of Fn's own Python package, at its import paths.
They, `fdk.official` and `fdk.web` load only for code that uses them.
"""

import sys

from fdk.api.decorator import function
from fdk.api.errors import BadRequest
from fdk.api.multimap import Headers, MultiMap
from fdk.api.request import BodyStream, IncompleteBody, Request
from fdk.api.response import Response

__all__ = [
    "BadRequest",
    "BodyStream",
    "Headers",
    "IncompleteBody",
    "MultiMap",
    "Request",
    "Response",
    "function",
]

_OFFICIAL_MODULES = frozenset(
    [
        "constants",
        "context",
        "customer_code",
        "errors",
        "event_handler",
        "fixtures",
        "headers",
        "log",
        "response",
        "runner",
        "version",
    ]
)

TYPE_CHECKING = False  # spares every cold start the import of `typing`
if TYPE_CHECKING:
    from fdk import agent as agent
    from fdk import testing as testing
    from fdk.api.uploads import UploadedFile as UploadedFile
    from fdk.launcher.official import handle as handle
    from fdk.launcher.official import start as start
    from fdk.web.asgi import asgi as asgi
    from fdk.web.wsgi import wsgi as wsgi
else:

    def __getattr__(name: str) -> object:
        if name in _OFFICIAL_MODULES or name in ("agent", "testing"):
            __import__(f"fdk.{name}")
            return sys.modules[f"fdk.{name}"]
        if name in ("handle", "start"):
            from fdk.launcher import official

            return getattr(official, name)
        if name == "UploadedFile":
            from fdk.api.uploads import UploadedFile

            return UploadedFile
        if name in ("asgi", "wsgi"):
            return getattr(__import__(f"fdk.web.{name}", fromlist=[name]), name)
        raise AttributeError(f"module 'fdk' has no attribute {name!r}")
