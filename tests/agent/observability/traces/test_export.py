"""When tracing is turned on, and what is said when it cannot be."""

import os
import sys

import pytest

from agent.observability.traces import tracing
from agent.observability.traces.export import exporting_spans, is_wanted

ENDPOINT = {"OTEL_EXPORTER_OTLP_ENDPOINT": "http://127.0.0.1:4318"}


@pytest.mark.parametrize(
    ("variables", "wanted"),
    [
        ({}, False),
        ({"OTEL_SERVICE_NAME": "edge", "OTEL_EXPORTER_OTLP_ENDPOINT": ""}, False),
        (ENDPOINT, True),
        ({"OTEL_EXPORTER_OTLP_TRACES_ENDPOINT": "http://127.0.0.1:4318/v1/traces"}, True),
        ({"OTEL_TRACES_EXPORTER": "otlp"}, True),
        (ENDPOINT | {"OTEL_TRACES_EXPORTER": "none"}, False),
        (ENDPOINT | {"OTEL_SDK_DISABLED": "True"}, False),
    ],
)
def test_the_variables_decide(variables, wanted):
    assert is_wanted(variables) == wanted


@pytest.mark.parametrize(
    ("variables", "advice"),
    [
        ({"OTEL_EXPORTER_OTLP_PROTOCOL": "grpc"}, "Use http/protobuf"),
        ({"OTEL_TRACES_EXPORTER": "zipkin"}, "Set it to otlp"),
        ({"OTEL_BSP_MAX_QUEUE_SIZE": "-1"}, "Check the OTEL_* variables"),
        ({}, "otel extra"),
    ],
)
def test_a_fault_stops_only_the_tracing_and_names_its_fix(monkeypatch, caplog, variables, advice):
    monkeypatch.setattr(os, "environ", ENDPOINT | variables)
    if not variables:
        monkeypatch.delitem(sys.modules, "agent.observability.traces.spans", raising=False)
        monkeypatch.setitem(sys.modules, "opentelemetry.context", None)
    with exporting_spans("slimfn"):
        assert tracing.tracer is None
    assert advice in caplog.messages[-1]
