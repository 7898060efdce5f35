"""Benchmarks of the real agent. The method is in docs/performance.md."""
