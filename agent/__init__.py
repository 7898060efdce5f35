"""The slimfn agent: runs functions and serves them over HTTP."""

__version__ = "0.1.0"
