"""The ways to talk to a function's code."""
