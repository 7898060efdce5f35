"""Serving a function under Fn's container contract."""
