"""Serve `handler(ctx, data)` as if it were a decorated function."""

import inspect
import io
from collections.abc import Awaitable, Callable
from typing import Any

from fdk import constants
from fdk.api import current
from fdk.api.multimap import decode
from fdk.api.request import Request
from fdk.api.response import Response as ApiResponse
from fdk.context import InvokeContext, context_from_format
from fdk.headers import decap_headers, push_header
from fdk.response import Response
from fdk.server.loader import LoadError
from fdk.server.reply import InvalidResponse


def adapt(handler: Callable[..., Any]) -> Callable[[Request], object]:
    _check_signature(handler)

    def call(request: Request) -> object:
        headers: dict[str, Any] = {}
        for name, value in request.wire_headers:
            push_header(headers, decode(name).lower(), decode(value))
        ctx, data = context_from_format(constants.HTTPSTREAM, headers=headers, data=io.BytesIO(request.body))
        result = handler(ctx, data=data)
        if isinstance(result, Awaitable):
            return finish(request, ctx, result)
        return _translate(request, ctx, result)

    async def finish(request: Request, ctx: InvokeContext, pending: Awaitable[object]) -> ApiResponse:
        return _translate(request, ctx, await pending)

    async def read_and_call(request: Request) -> object:
        if current.is_concurrent:
            await request.read()  # or a slow upload would hold up the other calls
        result = call(request)
        return await result if isinstance(result, Awaitable) else result

    return read_and_call if inspect.iscoroutinefunction(handler) else call


def as_response(ctx: InvokeContext, result: object) -> Response:
    return result if isinstance(result, Response) else Response(ctx, result)


def default_content_type(response: Response) -> str:
    return "application/json" if isinstance(response.body(), dict | list) else "text/plain"


def _translate(request: Request, ctx: InvokeContext, result: object) -> ApiResponse:
    if isinstance(result, ApiResponse):
        return result  # a handler part of the way through its move to the new interface
    response = as_response(ctx, result)
    try:
        body = response.body_bytes()
    except (LookupError, TypeError, ValueError) as error:
        raise InvalidResponse(f"the response's body cannot be encoded ({type(error).__name__})") from error

    headers = dict(response.context().GetResponseHeaders())
    content_type = headers.pop(constants.CONTENT_TYPE, None) or default_content_type(response)
    status = response.status()
    if request.is_http:
        status = headers.get(constants.FN_HTTP_STATUS, status)
        headers = decap_headers(headers, merge=False)
    headers[constants.CONTENT_TYPE] = content_type
    # The official package takes any object for a header's value or a status, and sends its text.
    texts = {name: _texts(value) for name, value in headers.items()}
    return ApiResponse(body, int(status) if str(status).isdecimal() else status, texts)


def _texts(value: object) -> list[str]:
    values = value if isinstance(value, list | tuple) else [value]
    return [decode(item) if isinstance(item, bytes) else str(item) for item in values]


def _check_signature(handler: Callable[..., Any]) -> None:
    """Catch a forgotten decorator now, instead of with a TypeError on every call."""
    try:
        inspect.signature(handler, follow_wrapped=False).bind(None, data=None)
    except ValueError:
        pass  # compiled code may have no signature to check
    except TypeError:
        name = getattr(handler, "__name__", "the handler")
        raise LoadError(
            f"{name} cannot be called as {name}(ctx, data=...); to take a request, it needs @fdk.function"
        ) from None
