"""Official interface: unit tests for `handler(ctx, data)`. Decorated functions use `fdk.testing`."""

from collections.abc import Awaitable, Callable, Coroutine, Mapping
from typing import Any

from fdk import constants, runner
from fdk.context import default_deadline
from fdk.headers import encap_headers
from fdk.response import Response

Outcome = tuple[
    Any, int, dict[str, Any]
]  # the body unencoded, the status, the headers as the agent gets them


class code:
    """A callable in the place of a `customer_code.Function`."""

    def __init__(self, fn: Callable[..., Any]) -> None:
        self.fn = fn

    def handler(self) -> Callable[..., Any]:
        return self.fn


class fake_request:
    def __init__(self, gateway: bool = False) -> None:
        self.headers = setup_headers(gateway=gateway)
        self.body = b""


def setup_headers(
    deadline: str | None = None,
    headers: Mapping[str, Any] | None = None,
    request_url: str = "/",
    method: str = "POST",
    gateway: bool = False,
) -> dict[str, Any]:
    if gateway:
        headers = {**encap_headers(headers), constants.FN_INTENT: constants.INTENT_HTTP_REQUEST}
    return {
        **(headers or {}),
        constants.FN_HTTP_REQUEST_URL: request_url,
        constants.FN_HTTP_METHOD: method,
        constants.FN_DEADLINE: default_deadline() if deadline is None else deadline,
    }


async def setup_fn_call(
    handle_func: Callable[..., Any],
    request_url: str = "/",
    method: str = "POST",
    headers: Mapping[str, Any] | None = None,
    content: Any = None,
    deadline: str | None = None,
    gateway: bool = False,
) -> Coroutine[Any, Any, Outcome]:
    """Prepare a call, which runs when the result is awaited in turn. `content` becomes `data` as it is."""
    all_headers = setup_headers(deadline, headers, request_url, method, gateway)
    return await setup_fn_call_raw(handle_func, content, all_headers)


async def setup_fn_call_raw(
    handle_func: Callable[..., Any], content: Any = None, headers: dict[str, Any] | None = None
) -> Coroutine[Any, Any, Outcome]:
    """Like `setup_fn_call`, with exactly these headers."""
    return process_response(
        runner.handle_request(code(handle_func), constants.HTTPSTREAM, headers=headers, data=content)
    )


async def process_response(fn_call_coro: Awaitable[Response]) -> Outcome:
    response = await fn_call_coro
    return response.body(), response.status(), response.context().GetResponseHeaders()
