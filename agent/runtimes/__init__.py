"""The ways to start and stop a function's code."""
