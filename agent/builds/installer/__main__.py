"""Installs the plan in a dependencies.json with uv. What uv cannot do, or refuses, pip then tries."""

from __future__ import annotations

import argparse
import json
import os
import shutil
import subprocess
import sys
import tempfile
from pathlib import Path
from typing import Any

from . import pip_settings

_EDITABLE = "-e "
_LIST_SEEDS = """
import ensurepip, pathlib, sysconfig
own = pathlib.Path(ensurepip.__file__).with_name("_bundled")
for folder in filter(None, [own if any(own.glob("*.whl")) else sysconfig.get_config_var("WHEEL_PKG_DIR")]):
    print(*pathlib.Path(folder).glob("pip-*.whl"), *pathlib.Path(folder).glob("setuptools-*.whl"), sep="\\n")
"""
_NOT_COPIED = shutil.ignore_patterns(".venv", "__pycache__", "node_modules", "*.egg-info")


class Installer:
    def __init__(
        self, plan_file: Path, scratch: Path, python: str, target: str | None, uv: str | None
    ) -> None:
        self._plan: dict[str, Any] = json.loads(plan_file.read_text(encoding="utf-8"))
        self._folder = plan_file.absolute().parent
        self._scratch = scratch
        self._python = python
        self._target = target
        self._uv = uv

    def run(self) -> bool:
        plan = self._plan
        for name, value in plan.get("settings", {}).items():
            if name == "cert":
                value = self._write("cert.pem", [value])
            os.environ["PIP_" + name.upper().replace("-", "_")] = value
        if not self._target:
            self._seed()
        options = [(name, self._text(value)) for name, value in plan.get("options", ())]
        attempts = [options]
        if "wheels" in plan:
            options = [*options, ("find-links", self._text(plan["wheels"]))]
            attempts = [[*options, ("no-index", "")], options]
        for key in "requirements", "projects":
            lines = [self._text(entry, copy=True) for entry in plan.get(key, ())]
            if lines and not any(self._install(lines, each, is_last=each is options) for each in attempts):
                return False
        return True

    def _seed(self) -> None:
        """As `python -m venv` would, only quicker. Older packages import pkg_resources and do not say so."""
        wheels = subprocess.run(
            [self._python, "-I", "-c", _LIST_SEEDS], capture_output=True, text=True
        ).stdout
        uv = [
            self._uv or "uv",
            "pip",
            "install",
            "--quiet",
            "--no-index",
            "--no-config",
            "--python",
            self._python,
        ]
        if not wheels.strip() or subprocess.run([*uv, *wheels.splitlines()], cwd=self._scratch).returncode:
            subprocess.run([self._python, "-I", "-m", "ensurepip"], capture_output=True)

    def _install(self, lines: list[str], options: list[tuple[str, str]], *, is_last: bool) -> bool:
        arguments = ["-r", self._write("requirements.txt", lines)]
        if constraints := [self._text(entry) for entry in self._plan.get("constraints", ())]:
            arguments += ["-c", self._write("constraints.txt", constraints)]
        arguments += ["--no-deps"] if self._plan.get("locked") else []
        arguments += ["--target", self._target] if self._target else []
        own = pip_settings.read_settings()
        if not is_last:  # the function's wheels alone
            own.pop("find-links", None)
        settings = pip_settings.with_options(own, options)
        if all(name in pip_settings.KNOWN_TO_UV for name, _ in options) and (uv := self._find_uv(settings)):
            if self._with_uv(uv, arguments, settings):
                return True
            if not is_last:
                return False
            print("uv could not install these, so pip has a try", flush=True)
        self._write("requirements.txt", [*(f"--{name} {value}" for name, value in options), *lines])
        return self._with_pip(arguments)

    def _with_uv(self, uv: str, arguments: list[str], settings: dict[str, str]) -> bool:
        more, variables = pip_settings.for_uv(settings)
        more += ["--excludes", self._write("excludes.txt", ["fdk"])]  # slimfn's own stands in for it
        if self._target:  # a container cannot keep what it compiles
            more += ["--compile-bytecode", "--link-mode=copy"]
        if self._target or not os.access(os.path.expanduser("~"), os.W_OK):
            more.append("--no-cache")
        command = [uv, "pip", "install", "--color=never", "--python", self._python, *arguments, *more]
        return not subprocess.run(command, cwd=self._scratch, env=variables).returncode

    def _with_pip(self, arguments: list[str]) -> bool:
        arguments = [*arguments, "--no-cache-dir"] if self._target else arguments
        return not subprocess.run(
            [*self._pip, "--progress-bar=off", *arguments], cwd=self._scratch
        ).returncode

    @property
    def _pip(self) -> list[str]:
        return [self._python, "-m", "pip", "--disable-pip-version-check", "--no-input", "install"]

    def _find_uv(self, settings: dict[str, str]) -> str | None:
        """An image's build gets it from the index, for that one step."""
        if self._uv is None and not pip_settings.is_on(settings, "no-index"):
            options = (
                "--retries=0",
                "--no-cache-dir",
                "--only-binary=:all:",
                f"--target={self._scratch / 'uv'}",
            )
            failed = subprocess.run([*self._pip, *options, "uv>=0.10"], capture_output=True).returncode
            self._uv = "" if failed else str(self._scratch / "uv" / "bin" / "uv")
        return self._uv

    def _text(self, entry: dict[str, str], *, copy: bool = False) -> str:
        text = entry["text"]
        if "path" not in entry:
            return text
        path = self._folder / entry["path"]
        if self._target and text.startswith(_EDITABLE):  # which a plain folder of packages cannot hold
            text = text[len(_EDITABLE) :]
        if copy and path.is_dir() and not text.startswith(_EDITABLE):
            # A build writes into its folder, and uv would not see that the code there has changed.
            copied = Path(tempfile.mkdtemp(dir=self._scratch), path.name)
            path = shutil.copytree(path, copied, ignore=_NOT_COPIED, ignore_dangling_symlinks=True)
            shutil.rmtree(copied / "build" / "lib", ignore_errors=True)
        return text + path.as_uri() + entry.get("after", "")

    def _write(self, name: str, lines: list[str]) -> str:
        (self._scratch / name).write_text("".join(line + "\n" for line in lines), encoding="utf-8")
        return str(self._scratch / name)


def main() -> None:
    parser = argparse.ArgumentParser()
    parser.add_argument("plan", type=Path)
    parser.add_argument("--python", default=sys.executable)
    parser.add_argument("--target")
    parser.add_argument("--uv")
    given = parser.parse_args()
    os.environ.pop("PYTHONPATH", None)  # what it leads to would count as installed
    with tempfile.TemporaryDirectory() as scratch:
        succeeded = Installer(given.plan, Path(scratch), given.python, given.target, given.uv).run()
    sys.exit(0 if succeeded else 1)


if __name__ == "__main__":
    main()
