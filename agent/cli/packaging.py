"""Turning a function's folder into what an agent can run: an image, or an archive of its source."""

import gzip
import re
import subprocess
import sys
import tarfile
import tempfile
from collections.abc import Iterable, Iterator
from contextlib import contextmanager
from functools import partial
from hashlib import sha256
from pathlib import Path

from agent.builds.docker_client import connect
from agent.builds.images import Images, slug
from agent.builds.requirements import read_requirements
from agent.builds.source_files import normalized, source_files
from agent.cli.client import Payload
from agent.cli.output import say_on_stderr, warn
from agent.errors import UserError
from agent.functions.discovery import discover
from agent.functions.model import DEFAULT_APP, Source
from agent.functions.spec import FunctionSpec
from agent.settings import Limits


def find_functions(paths: Iterable[Path]) -> list[FunctionSpec]:
    return discover(list(paths) or [Path()], Limits.max_config_file, warn)


def image_name(app: str, name: str, version: str, registry: str | None) -> str:
    """As Fn names it, but with the app too, so that two apps' functions do not share an image."""
    parts = [name] if app == DEFAULT_APP else [app, name]
    path = "/".join(map(_component, parts))
    return f"{registry.rstrip('/')}/{path}:{version}" if registry else f"{path}:{version}"


def run_build_steps(source: Source) -> None:
    for step in source.build_steps:
        say_on_stderr(f"running {step}")
        if code := subprocess.run(step, shell=True, cwd=source.folder, stdout=sys.stderr).returncode:
            raise UserError(f"the `build` step {step!r} in {source.folder} exited with code {code}")


def build_image(spec: FunctionSpec, tag: str, base_image: str | None, *, push: bool) -> None:
    with connect() as api:
        images = Images(api, say_on_stderr)
        images.build(spec, tag, base_image, Limits.max_config_file)
        if push:
            images.push(tag)


@contextmanager
def archived(source: Source) -> Iterator[Payload]:
    """The same files give the same bytes, so that deploying them again restarts nothing."""
    read_requirements(source.folder, Limits.max_config_file)  # a fault is better named here than at a call
    with tempfile.TemporaryFile() as file:
        try:
            with (
                gzip.GzipFile("", "wb", 6, file, mtime=0) as zipped,
                tarfile.open(fileobj=zipped, mode="w", dereference=True) as tar,
            ):
                for name in source_files(source, Limits.max_config_file):
                    path = source.folder / name
                    if path.is_dir() or path.is_file():  # not a socket, nor a link to nothing
                        tar.add(path, name, recursive=path.is_symlink(), filter=normalized)
        except OSError as error:
            raise UserError(f"cannot read {error.filename}: {error.strerror}") from error
        size = file.tell()
        file.seek(0)
        yield Payload(iter(partial(file.read, 1 << 20), b""), size)


def _component(name: str) -> str:
    if re.fullmatch("[a-z0-9]+((_|__|-+)[a-z0-9]+)*", name):
        return name
    return f"{slug(name)}-{sha256(name.encode()).hexdigest()[:6]}"  # Greet and greet are different functions
