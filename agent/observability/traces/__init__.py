"""Tracing calls with OpenTelemetry. Only `spans` needs its SDK."""
