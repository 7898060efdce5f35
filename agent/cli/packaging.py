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

from agent.builds.bundle import bundle
from agent.builds.dependencies import BUNDLE, find_dependencies
from agent.builds.docker_client import EngineUnreachable, connect
from agent.builds.images import Images, slug
from agent.builds.key_files import secrets_warning
from agent.builds.left_behind import refuse_missing_code
from agent.builds.node_packages import find_node_packages
from agent.builds.source_files import Files, has_dockerfile, source_files, under, write_archive
from agent.cli.client import Payload, Refused
from agent.cli.output import counted, readable_size, say_on_stderr, warn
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


def needs_image(spec: FunctionSpec) -> bool:
    """Though the agent runs processes."""
    source = spec.source
    assert source
    if not (has_dockerfile(source) or source.fn_build):
        return False
    if spec.options.runtime == "docker":
        return True
    try:
        with connect():
            return not source.fn_build
    except EngineUnreachable:
        if has_dockerfile(source):
            warn(f"Docker cannot be reached, so {spec.fn.name} is uploaded, and runs without its Dockerfile")
        return False


def _inspect(spec: FunctionSpec, files: Files) -> str:
    """Returns the number of files and their size. Warns of those that look like secrets."""
    sizes = [path.stat().st_size for path in files.values() if isinstance(path, Path) and path.is_file()]
    if warning := secrets_warning(files):
        warn(f"{spec.fn.name} ships {warning}")
    return f"{counted(len(sizes), 'file')}, {readable_size(sum(sizes))}"


def build_image(spec: FunctionSpec, tag: str | None, base_image: str | None, *, push: bool) -> str:
    """Returns its id, or NAME@DIGEST if it was pushed."""
    with _reading():
        files = source_files(spec, Limits.max_config_file, for_image=True)
        if spec.source and not has_dockerfile(spec.source):  # which may bring the code in its own way
            refuse_missing_code(spec, files, warn)
        shipped = _inspect(spec, files)
    say_on_stderr(f"{spec.fn.name}: building an image from {shipped}")
    with connect() as api:
        images = Images(api, say_on_stderr, lambda message: warn(f"{spec.fn.name}: {message}"))
        image_id = str(images.build(spec, tag, base_image, Limits.max_config_file)["Id"])
        return images.push(tag) if push and tag else image_id


@contextmanager
def tagged(names: dict[str, str]) -> Iterator[None]:
    """Give each image its name. If the agent refuses the deploy outright, it will never remove them."""
    if not names:
        yield
        return
    with connect() as api:
        images = Images(api, say_on_stderr)
        new = [name for name in names if images.find(name) is None]
        for name, image in names.items():
            images.tag(image, name)
        try:
            yield
        except Refused:
            for name in new:
                images.untag(name)
            raise


@contextmanager
def archived(spec: FunctionSpec) -> Iterator[Payload]:
    """The same files give the same bytes, so that deploying them again restarts nothing."""
    limit = Limits.max_config_file
    with _reading():
        files = source_files(spec, limit)
        refuse_missing_code(spec, files, warn)
        find_node_packages(spec, limit, lambda _: None, files)  # for its faults; the agent warns
        if (dependencies := find_dependencies(spec, limit, warn)) or dependencies.python:
            files = {name: path for name, path in files.items() if not name.startswith(".pip_cache")}
            files |= under(BUNDLE, bundle(dependencies, spec.secret_files, limit))
        say_on_stderr(f"{spec.fn.name}: uploading {_inspect(spec, files)}")
    with tempfile.TemporaryFile() as file:
        with (
            _reading(),
            gzip.GzipFile("", "wb", 6, file, mtime=0) as zipped,
            tarfile.open(fileobj=zipped, mode="w", dereference=True) as tar,
        ):
            write_archive(tar, files)
        size = file.tell()
        file.seek(0)
        yield Payload(iter(partial(file.read, 1 << 20), b""), size)


@contextmanager
def _reading() -> Iterator[None]:
    try:
        yield
    except OSError as error:
        raise UserError(f"cannot read {error.filename}: {error.strerror}") from error


def _component(name: str) -> str:
    if re.fullmatch("[a-z0-9]+((_|__|-+)[a-z0-9]+)*", name):
        return name
    return f"{slug(name)}-{sha256(name.encode()).hexdigest()[:6]}"  # Greet and greet are different functions
