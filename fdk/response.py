"""Official interface: `Response(ctx, ...)`. A decorated function returns `fdk.Response` instead."""

from collections.abc import Mapping
from typing import Any

from fdk import constants
from fdk.context import InvokeContext

_IDENTITY = {
    constants.FN_FDK_VERSION: constants.VERSION_HEADER_VALUE,
    constants.FN_FDK_RUNTIME: constants.RUNTIME_HEADER_VALUE,
}


class Response:
    """Creating one adds its headers to `ctx`. The status defaults to that of `SetResponseHeaders`, or 200."""

    def __init__(
        self,
        ctx: InvokeContext,
        response_data: Any = None,
        headers: Mapping[str, Any] | None = None,
        status_code: int | None = None,
        response_encoding: str = "utf-8",
    ) -> None:
        self.ctx = ctx
        self.response_data = response_data or ""
        self.response_encoding = response_encoding
        if issubclass(type(ctx), InvokeContext):
            self.status_code = ctx._default_status if status_code is None else status_code
            ctx._add_response_headers(headers or {}, self.status_code)
            ctx._add_response_headers(_IDENTITY, self.status_code)
        else:  # a test's mock, which has the public methods only
            self.status_code = constants.FN_DEFAULT_RESPONSE_CODE if status_code is None else status_code
            ctx.SetResponseHeaders({**(headers or {}), **_IDENTITY}, self.status_code)

    def context(self) -> InvokeContext:
        return self.ctx

    def status(self) -> int:
        return self.status_code

    def body(self) -> Any:
        return self.response_data

    def body_bytes(self) -> bytes | bytearray:
        data = self.response_data
        if isinstance(data, bytes | bytearray):
            return data
        if isinstance(data, dict | list):
            import json

            # The official package sends any value's text, so a date in a dict must not fail here.
            data = json.dumps(data, default=str)
        return str(data).encode(self.response_encoding)
