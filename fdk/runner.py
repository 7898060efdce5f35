"""Official interface: run a handler in this process, turning its errors into responses."""

from collections.abc import Awaitable
from typing import Any

from fdk.context import InvokeContext, context_from_format
from fdk.customer_code import HandlerSource
from fdk.errors import DispatchException
from fdk.official.adapter import as_response
from fdk.response import Response
from fdk.server import logs


async def with_deadline(ctx: InvokeContext, handler_code: HandlerSource, data: Any) -> Any:
    """Call the handler. Despite the name, it is the agent that enforces the deadline."""
    result = handler_code.handler()(ctx, data=data)
    return await result if isinstance(result, Awaitable) else result


async def handle_request(handler_code: HandlerSource, format_def: str, **kwargs: Any) -> Response:
    ctx, data = context_from_format(format_def, **kwargs)
    logs.state.call_id = ctx.CallID()
    try:
        return as_response(ctx, await with_deadline(ctx, handler_code, data))
    except Exception as error:
        logs.report_failure(error)
        return DispatchException(ctx, 504 if isinstance(error, TimeoutError) else 502, str(error)).response()
