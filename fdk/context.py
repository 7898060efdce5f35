"""Official interface: the `ctx` that a handler is given."""

from __future__ import annotations

import os
from collections.abc import Mapping
from typing import Any

from fdk import constants, zipkin
from fdk.api.config import environment
from fdk.headers import decap_headers, encap_headers
from fdk.zipkin import TracingContext, generate_id

__all__ = ["InvokeContext", "TracingContext", "context_from_format", "generate_id"]


class InvokeContext:
    def __init__(
        self,
        app_id: str | None,
        app_name: str | None,
        fn_id: str | None,
        fn_name: str | None,
        call_id: str | None,
        content_type: str | None = "application/octet-stream",
        deadline: str | None = None,
        config: Mapping[str, str] | None = None,
        headers: dict[str, Any] | None = None,
        request_url: str | None = None,
        method: str | None = "POST",
        fn_format: str | None = None,
        tracing_context: zipkin.TracingContext | None = None,
    ) -> None:
        self._app_id = app_id
        self._app_name = app_name
        self._fn_id = fn_id
        self._fn_name = fn_name
        self._call_id = call_id
        self._deadline = deadline
        self._config = config or {}
        self._request_url = request_url
        self._method = method
        self._format = fn_format
        self._tracing_context = tracing_context

        headers = headers or {}
        # Decided now, before a caller's own Fn-Intent loses its prefix and could pass for the agent's.
        self._is_gateway = _first(headers.get(constants.FN_INTENT)) == constants.INTENT_HTTP_REQUEST
        self._headers = decap_headers(headers) if self._is_gateway else headers
        self._http_headers = decap_headers(headers, merge=False) if self._is_gateway else {}
        self._response_headers: dict[str, Any] = {}
        self._default_status = constants.FN_DEFAULT_RESPONSE_CODE

    def AppID(self) -> str | None:
        return self._app_id

    def AppName(self) -> str | None:
        return self._app_name

    def FnID(self) -> str | None:
        return self._fn_id

    def FnName(self) -> str | None:
        return self._fn_name

    def CallID(self) -> str | None:
        return self._call_id

    def Config(self) -> Mapping[str, str]:
        return self._config

    def Format(self) -> str | None:
        return self._format

    def Deadline(self) -> str:
        return default_deadline() if self._deadline is None else self._deadline

    def RequestURL(self) -> str | None:
        return self._request_url

    def Method(self) -> str | None:
        return self._method

    def Headers(self) -> dict[str, Any]:
        """The caller's headers and the platform's together, under lower-case names."""
        return self._headers

    def HTTPHeaders(self) -> dict[str, Any]:
        """On an HTTP route, the caller's headers other than Content-Type."""
        return self._http_headers

    def TracingContext(self) -> zipkin.TracingContext | None:
        return self._tracing_context

    def SetResponseHeaders(self, headers: Mapping[str, Any], status_code: int) -> None:
        """Add headers to the response, and set the status it has unless a `Response` names another."""
        self._default_status = status_code or self._default_status
        self._add_response_headers(headers, status_code)

    def GetResponseHeaders(self) -> dict[str, Any]:
        """The response's headers so far, in the form that the agent gets."""
        return self._response_headers

    def _add_response_headers(self, headers: Mapping[str, Any], status_code: int) -> None:
        if headers is self._response_headers:
            headers = {}  # they are encapsulated already
        if self._is_gateway:
            headers = encap_headers(headers, status_code)
        self._response_headers.update({name.lower(): value for name, value in headers.items()})


def context_from_format(format_def: str, **kwargs: Any) -> tuple[InvokeContext, Any]:
    """The context for a call with these `headers`, and its `data` untouched."""
    if format_def != constants.HTTPSTREAM:
        raise ValueError(f"the format must be {constants.HTTPSTREAM}, not {format_def!r}")
    headers = kwargs.get("headers") or {}
    single = {name: _first(value) for name, value in headers.items()}
    ctx = InvokeContext(
        os.environ.get(constants.FN_APP_ID),
        os.environ.get(constants.FN_APP_NAME),
        os.environ.get(constants.FN_ID),
        os.environ.get(constants.FN_NAME),
        single.get(constants.FN_CALL_ID),
        content_type=single.get(constants.CONTENT_TYPE),
        deadline=single.get(constants.FN_DEADLINE),
        config=environment(),
        headers=headers,
        request_url=single.get(constants.FN_HTTP_REQUEST_URL),
        method=single.get(constants.FN_HTTP_METHOD) or single.get("fn-http-request-method"),
        fn_format=format_def,
        tracing_context=zipkin.from_headers(single),
    )
    return ctx, kwargs.get("data")


def default_deadline() -> str:
    from datetime import datetime, timedelta

    return (datetime.now().astimezone() + timedelta(seconds=constants.DEFAULT_DEADLINE)).isoformat()


def _first(value: Any) -> Any:
    return value[0] if isinstance(value, list) and value else value
