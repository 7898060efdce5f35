"""Our FDK as installed here, to copy into a virtualenv or an image without using the network."""

from collections.abc import Mapping, Sequence
from importlib.util import find_spec
from pathlib import Path

import h11

import fdk

PACKAGES = {module.__name__: Path(str(module.__file__)).parent for module in (fdk, h11)}
SPEEDUPS = "httptools>=0.7"


def packages_for_this_python() -> dict[str, Path]:
    found = find_spec("httptools")
    return PACKAGES | ({"httptools": Path(found.origin).parent} if found and found.origin else {})


def is_python(command: Sequence[str]) -> bool:
    return command[0] in ("fdk", "python", "python3")


def python_command(command: Sequence[str], python: str) -> list[str]:
    """A function's `command` with the interpreter filled in."""
    program, *arguments = command
    if program == "fdk":
        # -P, or a function's own logging.py or types.py would replace the one that the FDK needs.
        return [python, "-P", "-m", "fdk", *arguments]
    return [python if is_python(command) else program, *arguments]


def with_import_path(environment: Mapping[str, str], ours: str | None) -> dict[str, str]:
    """A function's own PYTHONPATH is added to the one that holds our FDK, and does not replace it."""
    paths = ":".join(filter(None, (ours, environment.get("PYTHONPATH"))))
    return {**environment, **({"PYTHONPATH": paths} if paths else {})}


def with_address(command: Sequence[str], address: Mapping[str, str]) -> list[str]:
    """A command runs in no shell, so we fill in $HOST and $PORT for servers that take them as arguments."""
    words = list(command)
    for name, value in address.items():
        words = [word.replace(f"${{{name}}}", value).replace(f"${name}", value) for word in words]
    return words
