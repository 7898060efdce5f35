"""Our FDK as installed here, to lend to a virtualenv or an image without using the network."""

from collections.abc import Sequence
from pathlib import Path

import h11

import fdk

PACKAGES = {module.__name__: Path(str(module.__file__)).parent for module in (fdk, h11)}


def is_python(command: Sequence[str]) -> bool:
    return not command or command[0] in ("fdk", "python", "python3")


def python_command(command: Sequence[str], python: str) -> list[str]:
    """A function's `command` with the interpreter filled in. No command means `fdk func.py`."""
    program, *arguments = command or ("fdk", "func.py")
    if program == "fdk":
        # -P, or a function's own logging.py or types.py would replace the one that the FDK needs.
        return [python, "-P", "-m", "fdk", *arguments]
    return [python if is_python(command) else program, *arguments]
