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
from agent.builds.key_files import likely_secrets
from agent.builds.requirements import read_requirements
from agent.builds.source_files import normalized, source_files
from agent.cli.client import Payload, Refused
from agent.cli.output import counted, readable_size, say_on_stderr, warn
from agent.errors import UserError
from agent.functions.discovery import discover
from agent.functions.model import DEFAULT_APP, Source
from agent.functions.spec import FunctionSpec
from agent.settings import Limits

_MOST_NAMED = 10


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


def describe_files(spec: FunctionSpec) -> str:
    """How many files the function has, and their size. Warns of those that look like secrets."""
    with _reading():
        files = source_files(spec, Limits.max_config_file, keep_links=True)
        sizes = [path.stat().st_size for path in files.values() if path.is_file()]
    if keys := likely_secrets(files):
        names = ", ".join(keys[:_MOST_NAMED]) + (" and more" if len(keys) > _MOST_NAMED else "")
        advice = "Name such a file in .dockerignore, and give its value with `slimfn secret set`."
        warn(f"{spec.fn.name} ships what looks like a private key or a secret: {names}. {advice}")
    return f"{counted(len(sizes), 'file')}, {readable_size(sum(sizes))}"


def build_image(spec: FunctionSpec, tag: str | None, base_image: str | None, *, push: bool) -> str:
    """Returns its id, or NAME@DIGEST if it was pushed."""
    say_on_stderr(f"{spec.fn.name}: building an image from {describe_files(spec)}")
    with connect() as api:
        images = Images(api, say_on_stderr)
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
    assert spec.source
    read_requirements(spec.source.folder, Limits.max_config_file)  # a fault is best named here
    say_on_stderr(f"{spec.fn.name}: uploading {describe_files(spec)}")
    with tempfile.TemporaryFile() as file:
        with (
            _reading(),
            gzip.GzipFile("", "wb", 6, file, mtime=0) as zipped,
            tarfile.open(fileobj=zipped, mode="w", dereference=True) as tar,
        ):
            for name, path in source_files(spec, Limits.max_config_file).items():
                tar.add(path, name, recursive=False, filter=normalized)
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
