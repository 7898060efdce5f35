"""Official interface: a handler as a coroutine function from request to response, with no server."""

import io
import os
from collections.abc import Callable, Coroutine, Mapping
from typing import Any, NamedTuple

from fdk import constants, runner
from fdk.customer_code import HandlerSource
from fdk.official.adapter import default_content_type
from fdk.server.output import print_frame

fn_logframe_name = os.environ.get(constants.FN_LOGFRAME_NAME)
fn_logframe_hdr = os.environ.get(constants.FN_LOGFRAME_HDR)


class HTTPResponse(NamedTuple):
    status: int
    headers: dict[str, Any]
    content_type: str
    body: bytes


def event_handle(handle_code: HandlerSource) -> Callable[[Any], Coroutine[Any, Any, HTTPResponse]]:
    """The request is any object with `headers` and `body`, such as `fixtures.fake_request()`."""

    async def handle(request: Any) -> HTTPResponse:
        headers = dict(request.headers)
        log_frame_header(headers)
        response = await runner.handle_request(
            handle_code, constants.HTTPSTREAM, headers=headers, data=io.BytesIO(request.body)
        )
        status = response.status()
        if status not in constants.FN_ENFORCED_RESPONSE_CODES:
            status = constants.FN_DEFAULT_RESPONSE_CODE
        headers = response.context().GetResponseHeaders()
        content_type = headers.get(constants.CONTENT_TYPE) or default_content_type(response)
        return HTTPResponse(status, headers, content_type, bytes(response.body_bytes()))

    return handle


def log_frame_header(headers: Mapping[str, Any]) -> None:
    if fn_logframe_name and fn_logframe_hdr and fn_logframe_hdr.lower() in headers:
        print_frame(fn_logframe_name, headers[fn_logframe_hdr.lower()])
