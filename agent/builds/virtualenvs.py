"""A cache of virtualenvs, one for each set of requirements.

Each holds a link to every upload that has used it, and goes once those are gone. Nothing tells
when a served folder is done with one, so that use counts for a fixed time.
"""

import hashlib
import os
import shutil
import sys
import time
from collections import defaultdict
from collections.abc import Awaitable, Callable
from contextlib import suppress
from pathlib import Path

import trio

from agent.builds import bundled_fdk
from agent.builds.requirements import Requirements
from agent.observability.log import about, log

FDK_FOLDER = "slimfn-kit"  # as the virtualenvs that are cached already have it
_COMPLETE, _USERS = "complete", "used-by"
_SERVED_USE = 7 * 24 * 60 * 60


# Takes what the step is called, its command, its folder and the function's name. It raises if the step fails.
RunStep = Callable[[str, list[str], Path, str], Awaitable[None]]


class Virtualenvs:
    def __init__(self, root: Path, uploads: Path, run: RunStep) -> None:
        self._root = root
        self._uploads = uploads
        self._served: dict[Path, Path] = {}  # each served folder's latest virtualenv
        self._run_step = run
        self._locks: defaultdict[Path, trio.Lock] = defaultdict(trio.Lock)
        self._installs = trio.Semaphore(2)

    async def get(self, requirements: Requirements, source: Path, function: str) -> Path:
        """A virtualenv that meets `requirements`, with links to our FDK in its `FDK_FOLDER`."""
        digest = await trio.to_thread.run_sync(requirements.digest)
        key = digest, sys.executable, sys.version, bundled_fdk.packages_for_this_python()
        venv = self._root / hashlib.sha256(repr(key).encode()).hexdigest()[:16]
        async with self._locks[venv]:
            if is_new := not await trio.Path(venv / _COMPLETE).exists():
                async with self._installs:
                    await self._create(venv, requirements, function)
            await trio.to_thread.run_sync(self._record_use, venv, source, is_new)
        return venv

    async def remove_unused(self) -> None:
        for venv in await trio.to_thread.run_sync(self._unused):
            if not self._locks[venv].locked():  # an install may take minutes
                async with self._locks[venv]:
                    await trio.to_thread.run_sync(self._remove_if_unused, venv)

    def _record_use(self, venv: Path, source: Path, is_new: bool) -> None:
        """The date of the file `complete` is that of the last use by a served folder."""
        with suppress(OSError):  # a full disk must not stop a function that is installed
            if self._uploads in source.parents:
                if is_new:
                    (venv / _COMPLETE).touch()
                    os.utime(venv / _COMPLETE, (0, 0))
                (venv / _USERS).mkdir(exist_ok=True)
                (venv / _USERS / source.name).symlink_to(source)
            else:
                before, self._served[source] = self._served.get(source, venv), venv
                for each in venv, before:  # calls may still run on the one before
                    (each / _COMPLETE).touch()

    def _unused(self) -> list[Path]:
        served = set(self._served.copy().values())
        return [venv for venv in self._root.glob("?" * 16) if venv not in served and not _is_used(venv)]

    def _remove_if_unused(self, venv: Path) -> None:
        if not _is_used(venv):
            (venv / _COMPLETE).unlink(missing_ok=True)
            shutil.rmtree(venv, ignore_errors=True)

    async def _create(self, venv: Path, requirements: Requirements, function: str) -> None:
        log.info("installing requirements.txt", extra=about(function))
        await trio.to_thread.run_sync(_prepare_folder, venv, requirements)
        await self._run_step(
            "creating a virtualenv", [sys.executable, "-I", "-m", "venv", str(venv)], venv, function
        )
        pip = [str(venv / "bin" / "python"), "-I", "-m", "pip", "--disable-pip-version-check", "--no-input"]
        install = [*pip, "install", "--progress-bar", "off", "-r", str(venv / "requirements.txt")]
        await self._run_step("installing requirements.txt", install, requirements.folder, function)


def _is_used(venv: Path) -> bool:
    try:
        served_at = (venv / _COMPLETE).stat().st_mtime
    except OSError:
        return False
    return time.time() < served_at + _SERVED_USE or any(map(os.path.exists, (venv / _USERS).glob("*")))


def _prepare_folder(venv: Path, requirements: Requirements) -> None:
    shutil.rmtree(venv, ignore_errors=True)  # what an interrupted attempt left
    (venv / FDK_FOLDER).mkdir(parents=True)
    for name, folder in bundled_fdk.packages_for_this_python().items():
        (venv / FDK_FOLDER / name).symlink_to(folder)
    (venv / "requirements.txt").write_text(requirements.text, encoding="utf-8")
