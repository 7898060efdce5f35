import tempfile
from contextlib import ExitStack
from pathlib import Path

import pytest

from integration.bare_fdk.driver import SCRIPTED, Server


@pytest.fixture
def folder():
    with tempfile.TemporaryDirectory(dir="/tmp") as name:  # pytest's own is too long for a socket
        yield Path(name)


@pytest.fixture
def start(folder):
    def start(source=SCRIPTED, arguments=("-m", "fdk", "func.py"), **variables):
        env = {"FN_LISTENER": f"unix:{folder}/lsnr.sock", "FN_FORMAT": "http-stream", **variables}
        return Server(folder, cleanup, source, {k: v for k, v in env.items() if v is not None}, arguments)

    with ExitStack() as cleanup:
        yield start
