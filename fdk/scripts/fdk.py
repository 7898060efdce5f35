"""The launcher in images built by the `fn` CLI imports its `main` from here."""

from fdk.__main__ import main

__all__ = ["main"]
