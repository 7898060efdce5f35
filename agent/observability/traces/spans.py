"""Calls as OpenTelemetry spans. Ending one only puts it in the bounded queue of the SDK's own thread."""

import logging

import trio
from opentelemetry.context import Context
from opentelemetry.exporter.otlp.proto.http.trace_exporter import OTLPSpanExporter
from opentelemetry.sdk.resources import SERVICE_NAME, SERVICE_VERSION, Resource
from opentelemetry.sdk.trace import TracerProvider
from opentelemetry.sdk.trace.export import BatchSpanProcessor
from opentelemetry.trace import Span, SpanKind, StatusCode, set_span_in_context
from opentelemetry.trace.propagation.tracecontext import TraceContextTextMapPropagator

from agent import __version__
from agent.observability.traces.tracing import TracedCall

_TRACE_HEADERS = (b"traceparent", b"tracestate")
_LONGEST_TEXT = 1024  # of what a caller chose; the SDK bounds only the number of spans that it holds
_W3C = TraceContextTextMapPropagator()


class SdkTracer:
    def __init__(self, service: str) -> None:
        # It warns of each malformed tracestate, which would let any caller fill the log.
        logging.getLogger("opentelemetry.trace").setLevel(logging.ERROR)
        resource = Resource({SERVICE_VERSION: __version__}).merge(Resource.create())
        if str(resource.attributes[SERVICE_NAME]).startswith("unknown_service"):
            resource = resource.merge(Resource({SERVICE_NAME: service}))
        self._provider = TracerProvider(resource=resource, shutdown_on_exit=False)
        self._provider.add_span_processor(BatchSpanProcessor(OTLPSpanExporter()))
        self._tracer = self._provider.get_tracer("slimfn", __version__)

    def close(self) -> None:
        """Blocks until the spans that are left have been sent."""
        self._provider.shutdown()

    def start_call(self, function: str, call: TracedCall) -> "_CallSpan":
        verb = "try" if call.try_info else "deliver" if call.event else "call"
        span = self._start(verb, SpanKind.SERVER if verb == "call" else SpanKind.CONSUMER, function, call)
        trigger = "timer" if call.occurrence is not None else "http" if verb == "call" else "pubsub"
        span.set_attributes({"faas.invocation_id": call.id, "faas.trigger": trigger})
        if call.try_info:
            span.set_attributes({"slimfn.try": call.try_info.number, "slimfn.last_try": call.try_info.last})
        return _CallSpan(span)

    def start_publish(self, function: str, call: TracedCall) -> "_PublishSpan":
        verb = "publish" if call.event else "enqueue"
        return _PublishSpan(self._start(verb, SpanKind.PRODUCER, function, call))

    def _start(self, verb: str, kind: SpanKind, function: str, call: TracedCall) -> Span:
        given: dict[str, list[str]] = {}
        others = []
        for name, value in call.headers:
            if (lower := name.lower()) in _TRACE_HEADERS:
                given.setdefault(lower.decode(), []).append(value.decode("latin-1"))
            else:
                others.append((name, value))
        # Never the query, headers or body, which may hold secrets.
        attributes = {
            "faas.name": function,
            "http.request.method": call.method[:_LONGEST_TEXT].decode("latin-1"),
            "url.path": call.path[:_LONGEST_TEXT].decode("latin-1"),
        }
        if call.event:
            attributes["slimfn.event"] = call.event
        span = self._tracer.start_span(f"{verb} {function}", _W3C.extract(given), kind, attributes)
        ours: dict[str, str] = {}
        _W3C.inject(ours, set_span_in_context(span, Context()))
        call.headers = others + [(name.encode(), value.encode()) for name, value in ours.items()]
        return span


class _CallSpan:
    def __init__(self, span: Span) -> None:
        self._span = span
        self._arrived = trio.current_time()
        self._problem: str | None = None

    def explain(self, problem: str) -> None:
        self._problem = problem[:_LONGEST_TEXT]

    def end(self, status: int, started: float, cold: bool) -> None:
        wait = max(min(started, trio.current_time()) - self._arrived, 0.0)
        self._span.set_attributes(
            {"http.response.status_code": status, "faas.coldstart": cold, "slimfn.wait_seconds": wait}
        )
        if status >= 500:
            self._span.set_status(StatusCode.ERROR, self._problem)
        self._span.end()


class _PublishSpan:
    def __init__(self, span: Span) -> None:
        self._span = span

    def end(self, problem: str | None) -> None:
        if problem is not None:
            self._span.set_status(StatusCode.ERROR, problem[:_LONGEST_TEXT])
        self._span.end()
