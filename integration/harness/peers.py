"""Other projects' packages, each installed once into a folder of its own outside the repository."""

import os
import subprocess
import sys
import tempfile
import zlib
from contextlib import suppress
from pathlib import Path

from integration.harness.requirements import require_command, unavailable

CACHE = Path(os.environ.get("XDG_CACHE_HOME") or Path.home() / ".cache") / "slimfn-tests"
OUR_PYTHON = f"{sys.version_info.major}.{sys.version_info.minor}"


def python_package(requirement, python=OUR_PYTHON):
    """A folder for PYTHONPATH, with scripts in bin/. Use `python -S`, to hide our packages of that name."""
    pip = [sys.executable, "-m", "pip", "install", "--only-binary=:all:", "--python-version", python]
    return _install(f"python{python}-{requirement}", [*pip, requirement, "--target"])


def wheels(*requirements, python=OUR_PYTHON):
    """A folder from which pip can install these with no network."""
    pip = [sys.executable, "-m", "pip", "download", "--only-binary=:all:", "--python-version", python]
    name = f"wheels{python}-{zlib.crc32(repr(requirements).encode())}"
    return _install(name, [*pip, *requirements, "--dest"])


def node_package(specifier):
    """A node_modules folder."""
    npm = [require_command("npm"), "install", "--no-package-lock", "--no-audit", "--ignore-scripts"]
    return _install(f"node-{specifier}", [*npm, specifier, "--prefix"]) / "node_modules"


def _install(name, command):
    folder = CACHE / "".join(letter if letter.isalnum() else "-" for letter in name)
    if not folder.exists():
        CACHE.mkdir(parents=True, exist_ok=True)
        # Renamed into place, so that an interrupted install is never taken for a whole one.
        with tempfile.TemporaryDirectory(dir=CACHE) as scratch:
            draft = Path(scratch, "draft")
            result = subprocess.run([*command, draft], capture_output=True, text=True)
            if result.returncode:
                unavailable(f"could not install {name}: {result.stderr[-500:]}")
            with suppress(OSError):  # another run got there first
                draft.rename(folder)
    return folder
