"""Spans, exported through the OpenTelemetry SDK. Only `export` may be imported without the SDK."""
