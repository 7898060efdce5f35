"""The Python that a function asks for, and finding an interpreter or an image that has it. This blocks."""

import re
import subprocess
import sys
from contextlib import suppress
from dataclasses import dataclass
from functools import partial
from pathlib import Path

from packaging.specifiers import InvalidSpecifier, SpecifierSet

from agent.builds.dependencies import Dependencies
from agent.builds.uv_command import run_uv
from agent.errors import UserError
from agent.functions.spec import FunctionSpec
from agent.settings import DEFAULT_BASE_IMAGE

_IN_FUNC_YAML = re.compile(r"(?:fnproject/)?python:?(3\.\d+)\b")
_FDK_NEEDS = "3.11"
_IMAGE_VERSIONS = ("3.12", "3.13", "3.14", "3.11", "3.10", "3.9", "3.8")  # the default first

OWN_VERSION = "{}.{}.{}".format(*sys.version_info)


@dataclass(frozen=True)
class WantedPython:
    versions: SpecifierSet
    needs_fdk: bool

    @classmethod
    def of(cls, spec: FunctionSpec, dependencies: Dependencies) -> "WantedPython":
        named = (_IN_FUNC_YAML.match(text) for text in (spec.options.runtime, spec.options.run_image or ""))
        text = next((f"=={found[1]}.*" for found in named if found), dependencies.python)
        try:
            return cls(SpecifierSet(text), spec.command[0] == "fdk")
        except InvalidSpecifier as error:
            raise UserError(f'requires-python: {text[:60]!r} is not like ">=3.11"') from error

    def interpreter(self) -> tuple[str, str]:
        """Its path and version. It is ours, unless this machine has one that is nearer to what is asked."""
        if self.allows(OWN_VERSION):
            return sys.executable, OWN_VERSION
        # In an image's order. The newest would often be one for which pinned packages have no wheels.
        usable = [each for each in _IMAGE_VERSIONS if f"{each}.99" in self._usable]
        least = min((int(each[2:]) for each in usable), default=0)
        between = [f"==3.{minor}.*" for minor in range(least, sys.version_info.minor, -1)]
        for wanted in (*(f"{self._usable},=={each}.*" for each in usable), str(self._usable), *between):
            with suppress(subprocess.CalledProcessError):
                find = partial(run_uv, "python", "find", "--no-project", "--system", wanted, folder=Path("/"))
                return find().strip(), find("--show-version").strip()
        return sys.executable, OWN_VERSION

    def image(self) -> str:
        version = next((each for each in _IMAGE_VERSIONS if f"{each}.99" in self._usable), None)
        return f"python:{version}-slim" if version else DEFAULT_BASE_IMAGE

    def allows(self, version: str) -> bool:
        return self.versions.contains(version, prereleases=True)

    def difference(self, version: str, advice: str) -> str:
        if not any(f"{each}.99" in self._usable for each in _IMAGE_VERSIONS) and self.needs_fdk:
            advice = f"slimfn's FDK needs {_FDK_NEEDS} or later."
        asked = re.sub(r"^==([\d.]+)\.\*$", r"\1", str(self.versions))
        return f"asks for Python {asked}, but runs on {version}. {advice}"

    @property
    def _usable(self) -> SpecifierSet:
        return self.versions & f">={_FDK_NEEDS}" if self.needs_fdk else self.versions
