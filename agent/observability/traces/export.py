"""Turning tracing on if the OTEL_* variables ask for it, and off again without holding up the exit."""

import os
import threading
from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from typing import TYPE_CHECKING

from agent.observability.log import log
from agent.observability.traces import tracing

if TYPE_CHECKING:
    from agent.observability.traces.spans import SdkTracer

_LAST_EXPORT = 3
_PROTOCOL = "http/protobuf"


@contextmanager
def exporting_spans(service: str) -> Iterator[None]:
    """Wrap the event loop in this, since both its start and its end block."""
    tracing.tracer = tracer = _open(service) if is_wanted(os.environ) else None
    try:
        yield
    finally:
        tracing.tracer = None
        if tracer:
            # The SDK would wait half a minute for a collector that does not answer.
            closing = threading.Thread(target=tracer.close, name="last spans", daemon=True)
            closing.start()
            closing.join(_LAST_EXPORT)
            if closing.is_alive():
                log.warning("the last spans are lost: the collector did not take them in %d s", _LAST_EXPORT)


def is_wanted(variables: Mapping[str, str]) -> bool:
    exporter = _setting(variables, "TRACES_EXPORTER")
    if _setting(variables, "SDK_DISABLED") == "true" or exporter == "none":
        return False
    return bool(exporter or _otlp_setting(variables, "ENDPOINT"))


def _open(service: str) -> "SdkTracer | None":
    """A platform may set these variables for every program, so a fault in them stops only the tracing."""
    exporters = _setting(os.environ, "TRACES_EXPORTER") or "otlp"
    protocol = _otlp_setting(os.environ, "PROTOCOL") or _PROTOCOL
    if "otlp" not in map(str.strip, exporters.split(",")):
        problem = f"OTEL_TRACES_EXPORTER is {exporters}. Set it to otlp."
    elif protocol != _PROTOCOL:
        problem = f"OTEL_EXPORTER_OTLP_PROTOCOL is {protocol}. Use {_PROTOCOL}, usually on port 4318."
    else:
        try:
            from agent.observability.traces.spans import SdkTracer

            return SdkTracer(service)
        except ImportError as error:
            problem = f"{error}. Install slimfn with its otel extra: pip install '/path/to/slimfn[otel]'"
        except Exception as error:
            problem = f"the SDK refused its settings ({error}). Check the OTEL_* variables."
    log.warning("no spans are exported: %s", problem)
    return None


def _otlp_setting(variables: Mapping[str, str], name: str) -> str:
    return _setting(variables, f"EXPORTER_OTLP_TRACES_{name}") or _setting(variables, f"EXPORTER_OTLP_{name}")


def _setting(variables: Mapping[str, str], name: str) -> str:
    return variables.get(f"OTEL_{name}", "").strip().lower()
