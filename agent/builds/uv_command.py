"""Running the `uv` that is installed with slimfn, for a quick question. This blocks."""

import subprocess
from pathlib import Path

from agent.errors import UserError

_TIMEOUT = 60


def uv_path() -> str:
    from uv import find_uv_bin

    try:
        return find_uv_bin()
    except FileNotFoundError as error:
        raise UserError(
            "the program uv is missing from slimfn's environment. Install slimfn again."
        ) from error


def run_uv(*arguments: str, folder: Path) -> str:
    """Returns its output, or raises `CalledProcessError`. It uses no network, and writes nothing."""
    command = [uv_path(), "--offline", "--no-cache", "--no-python-downloads", "--color=never", *arguments]
    try:
        return subprocess.run(
            command,
            cwd=folder,
            stdin=subprocess.DEVNULL,
            capture_output=True,
            text=True,
            timeout=_TIMEOUT,
            check=True,
        ).stdout
    except subprocess.TimeoutExpired as error:
        raise UserError(f"`uv {arguments[0]}` did not finish in {_TIMEOUT} s") from error
