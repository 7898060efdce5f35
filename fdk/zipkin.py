"""Zipkin's B3 trace context, as Oracle Cloud passes it to a function."""

from __future__ import annotations

import os
from collections.abc import Mapping
from typing import NamedTuple

from fdk import constants


class ZipkinAttrs(NamedTuple):
    trace_id: str | None
    span_id: str | None
    parent_span_id: str | None
    is_sampled: bool
    flags: str | None


class TracingContext:
    def __init__(
        self,
        is_tracing_enabled: bool,
        trace_collector_url: str | None,
        trace_id: str | None,
        span_id: str | None,
        parent_span_id: str | None,
        is_sampled: int | None,
        flags: str | None,
    ) -> None:
        self._enabled = is_tracing_enabled
        self._collector_url = trace_collector_url
        self._incoming = self._own = ZipkinAttrs(trace_id, span_id, parent_span_id, bool(is_sampled), flags)
        if is_tracing_enabled:
            self._own = self._incoming._replace(span_id=generate_id(), parent_span_id=span_id)
        self._annotations = {
            "generatedBy": "faas",
            "appName": os.environ.get(constants.FN_APP_NAME),
            "appID": os.environ.get(constants.FN_APP_ID),
            "fnName": os.environ.get(constants.FN_NAME),
            "fnID": os.environ.get(constants.FN_ID),
        }

    def is_tracing_enabled(self) -> bool:
        return self._enabled

    def trace_collector_url(self) -> str | None:
        return self._collector_url

    def trace_id(self) -> str | None:
        return self._incoming.trace_id

    def span_id(self) -> str | None:
        return self._incoming.span_id

    def parent_span_id(self) -> str | None:
        return self._incoming.parent_span_id

    def is_sampled(self) -> bool:
        return self._incoming.is_sampled

    def flags(self) -> str | None:
        return self._incoming.flags

    def zipkin_attrs(self) -> ZipkinAttrs:
        """The function's own span, a child of the incoming one, in the form that py_zipkin takes."""
        return self._own

    def service_name(self, override: str | None = None) -> str:
        return ("{appName}::{fnName}".format_map(self._annotations) if override is None else override).lower()

    def annotations(self) -> dict[str, str | None]:
        return dict(self._annotations)


def generate_id() -> str:
    return os.urandom(8).hex()


def from_headers(headers: Mapping[str, str]) -> TracingContext:
    url = os.environ.get(constants.OCI_TRACE_COLLECTOR_URL)
    if not _flag(os.environ.get(constants.OCI_TRACING_ENABLED), default=False):
        return TracingContext(False, url, None, None, None, None, None)
    return TracingContext(
        True,
        url,
        headers.get(constants.X_B3_TRACEID) or generate_id(),
        headers.get(constants.X_B3_SPANID) or generate_id(),
        headers.get(constants.X_B3_PARENTSPANID),
        _flag(headers.get(constants.X_B3_SAMPLED), default=True),
        headers.get(constants.X_B3_FLAGS),
    )


def _flag(text: str | None, *, default: bool) -> bool:
    """An integer, or the words that older tracers send. Tracing is never worth failing a call for."""
    try:
        return bool(int(text or ""))
    except ValueError:
        return {"true": True, "false": False}.get((text or "").lower(), default)
