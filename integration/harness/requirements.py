"""What a suite does when an engine, a peer or a tool is absent."""

import os
import shutil

import pytest


def unavailable(reason):
    """Skip, except in CI, where a suite that did not run must not look like one that passed."""
    if os.environ.get("CI") == "true":
        pytest.fail(reason, pytrace=False)
    pytest.skip(reason)


def require_command(name):
    return shutil.which(name) or unavailable(f"`{name}` is not on PATH")
