"""Telling whether a folder is to be built as Fn builds Go, Java, Kotlin, Ruby and .NET."""

import re
from pathlib import Path

from agent.functions.model import FnBuild
from agent.functions.values import InvalidValue

_RUNTIME = re.compile(r"(go|java|kotlin|ruby|dotnet)([\d.]*)")
# The names of the others' images hold their FDK's version, which only a registry knows.
_DEFAULT_VERSIONS = {"go": "1.24", "ruby": "3.3"}


def fn_build_of(
    folder: Path,
    runtime: str,
    images: tuple[str, str],
    entrypoint: list[str],
    cmd: list[str],
    *,
    has_steps: bool,
) -> FnBuild | None:
    """None if its command runs as the folder stands, or once its own `build` steps have made the program."""
    if not (found := _RUNTIME.fullmatch(runtime)) or not (words := entrypoint + cmd):
        return None
    (language, version), (build_image, run_image) = found.groups(), images
    if language in ("java", "kotlin"):
        is_needed = "::" in words[0]
    elif language == "ruby":
        is_needed = bool(build_image) or not run_image or run_image.startswith("fnproject/")
    else:
        program = next((word for word in words if word.startswith("./") or word.endswith(".dll")), None)
        is_needed = program is not None and not has_steps and not (folder / program).exists()
    if not is_needed:
        return None
    if version := language in _DEFAULT_VERSIONS and (version or _DEFAULT_VERSIONS[language]):
        build_image = build_image or f"fnproject/{language}:{version}-dev"
        run_image = run_image or f"fnproject/{language}:{version}"
    for key in (key for key, image in (("build_image", build_image), ("run_image", run_image)) if not image):
        raise InvalidValue(
            (key,), f"is needed to build {language}. `fn init` writes it; or add a Dockerfile."
        )
    return FnBuild(language, build_image, run_image, tuple(entrypoint), tuple(cmd))
