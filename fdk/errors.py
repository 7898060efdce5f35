"""Official interface: an error that can be turned into a response."""

from typing import Any

from fdk import constants
from fdk.context import InvokeContext
from fdk.response import Response


class DispatchException(Exception):
    """Return its `response()` to answer with `status`. Raised, it fails the call like any exception."""

    def __init__(self, ctx: InvokeContext, status: int, message: Any) -> None:
        self.ctx = ctx
        self.status = status
        self.message = message

    def response(self) -> Response:
        headers = {constants.CONTENT_TYPE: "application/json; charset=utf-8"}
        return Response(self.ctx, self.message, headers, self.status)
