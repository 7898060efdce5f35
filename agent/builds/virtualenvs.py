"""A cache of virtualenvs, one for each set of requirements."""

import hashlib
import shutil
import sys
from collections import defaultdict
from collections.abc import Awaitable, Callable
from pathlib import Path

import trio

from agent.builds import bundled_fdk
from agent.builds.requirements import Requirements
from agent.observability.log import about, log

FDK_FOLDER = "slimfn-kit"  # as the virtualenvs that are cached already have it


# Takes what the step is called, its command, its folder and the function's name. It raises if the step fails.
RunStep = Callable[[str, list[str], Path, str], Awaitable[None]]


class Virtualenvs:
    def __init__(self, root: Path, run: RunStep) -> None:
        self._root = root
        self._run_step = run
        self._locks: defaultdict[Path, trio.Lock] = defaultdict(trio.Lock)
        self._installs = trio.Semaphore(2)

    async def get(self, requirements: Requirements, function: str) -> Path:
        """A virtualenv that meets `requirements`, with links to our FDK in its `FDK_FOLDER`."""
        digest = await trio.to_thread.run_sync(requirements.digest)
        key = digest, sys.executable, sys.version, bundled_fdk.packages_for_this_python()
        venv = self._root / hashlib.sha256(repr(key).encode()).hexdigest()[:16]
        complete = trio.Path(venv / "complete")
        async with self._locks[venv]:
            if not await complete.exists():
                async with self._installs:
                    await self._create(venv, requirements, function)
                await complete.touch()
        return venv

    async def _create(self, venv: Path, requirements: Requirements, function: str) -> None:
        log.info("installing requirements.txt", extra=about(function))
        await trio.to_thread.run_sync(_prepare_folder, venv, requirements)
        await self._run_step(
            "creating a virtualenv", [sys.executable, "-I", "-m", "venv", str(venv)], venv, function
        )
        pip = [str(venv / "bin" / "python"), "-I", "-m", "pip", "--disable-pip-version-check", "--no-input"]
        install = [*pip, "install", "--progress-bar", "off", "-r", str(venv / "requirements.txt")]
        await self._run_step("installing requirements.txt", install, requirements.folder, function)


def _prepare_folder(venv: Path, requirements: Requirements) -> None:
    shutil.rmtree(venv, ignore_errors=True)  # what an interrupted attempt left
    (venv / FDK_FOLDER).mkdir(parents=True)
    for name, folder in bundled_fdk.packages_for_this_python().items():
        (venv / FDK_FOLDER / name).symlink_to(folder)
    (venv / "requirements.txt").write_text(requirements.text, encoding="utf-8")
