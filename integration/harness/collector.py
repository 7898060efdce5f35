"""An OTLP/HTTP receiver on loopback, which decodes what it is sent with the protocol's own definitions."""

import threading
from dataclasses import dataclass
from http.server import BaseHTTPRequestHandler, ThreadingHTTPServer

from opentelemetry.proto.collector.trace.v1.trace_service_pb2 import ExportTraceServiceRequest
from opentelemetry.proto.trace.v1 import trace_pb2

from integration.harness.waiting import wait_until


@dataclass
class Span:
    service: str
    name: str
    kind: str
    trace: str
    id: str
    parent: str
    start: int
    error: str | None
    attributes: dict


class Collector(ThreadingHTTPServer):
    """For the length of a `with` block. It answers nothing while `answering` is clear."""

    def __init__(self):
        super().__init__(("127.0.0.1", 0), _Receiver)
        self.spans, self.requests = [], []
        self.answering = threading.Event()
        self.answering.set()
        self.env = {
            "OTEL_EXPORTER_OTLP_ENDPOINT": f"http://127.0.0.1:{self.server_port}",
            "OTEL_BSP_SCHEDULE_DELAY": "20",
            "no_proxy": "127.0.0.1",
        }

    def __enter__(self):
        threading.Thread(target=self.serve_forever, args=(0.02,)).start()
        return self

    def __exit__(self, *_):
        self.answering.set()
        self.shutdown()
        self.server_close()

    def wait_for(self, count, trace):
        """A trace's spans, in the order in which they started."""

        def arrived():
            spans = sorted((span for span in self.spans if span.trace == trace), key=lambda span: span.start)
            return len(spans) >= count and spans

        return wait_until(arrived, f"{count} spans")


class _Receiver(BaseHTTPRequestHandler):
    def do_POST(self):
        request = ExportTraceServiceRequest.FromString(self.rfile.read(int(self.headers["Content-Length"])))
        self.server.requests.append((self.path, self.headers))
        for source in request.resource_spans:
            service = _values(source.resource)["service.name"]
            self.server.spans += [
                _span(service, span) for scope in source.scope_spans for span in scope.spans
            ]
        self.server.answering.wait()
        self.send_response(200)
        self.send_header("Content-Length", "0")
        self.end_headers()

    def log_message(self, *_):
        pass


def _span(service, span):
    kind = trace_pb2.Span.SpanKind.Name(span.kind).removeprefix("SPAN_KIND_")
    ids = span.trace_id.hex(), span.span_id.hex(), span.parent_span_id.hex()
    error = span.status.message if span.status.code == trace_pb2.Status.STATUS_CODE_ERROR else None
    return Span(service, span.name, kind, *ids, span.start_time_unix_nano, error, _values(span))


def _values(owner):
    return {each.key: getattr(each.value, each.value.WhichOneof("value")) for each in owner.attributes}
