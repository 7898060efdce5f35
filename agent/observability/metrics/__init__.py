"""Parsing replicas' Prometheus metrics, and storing the samples that queries ask for."""
