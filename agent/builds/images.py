"""Pulling, building and pushing images, with progress. This blocks."""

import hashlib
import os
import re
import tarfile
import tempfile
import time
from collections.abc import Callable, Iterable, Iterator
from contextlib import contextmanager, suppress
from dataclasses import dataclass
from typing import IO, TYPE_CHECKING, Any

from agent.builds.docker_client import EngineRefused, engine_errors
from agent.builds.dockerfile import BuildContext
from agent.builds.python_version import WantedPython
from agent.builds.source_files import write_archive
from agent.errors import UserError
from agent.functions.spec import FunctionSpec

if TYPE_CHECKING:
    from docker import APIClient

Image = dict[str, Any]  # as the engine describes it

_COLOUR = re.compile(r"\x1b\[[0-9;]*m")
_PROGRESS_INTERVAL = 2
# The engine gives these to every step of a build, and keeps them out of the image and its history.
_PROXY_VARIABLES = ("HTTP_PROXY", "HTTPS_PROXY", "FTP_PROXY", "NO_PROXY", "ALL_PROXY")


@dataclass
class Images:
    api: "APIClient"
    report: Callable[[str], None]
    warn: Callable[[str], None] = print

    def find(self, name: str) -> Image | None:
        try:
            with engine_errors(f"looking for the image {name}"):
                image: Image = self.api.inspect_image(name)
        except EngineRefused as error:
            if error.status != 404:
                raise
            return None
        return image

    def identify(self, name: str) -> str:
        """What a local image's tag stands for: NAME@DIGEST if it came from a registry, and else its id."""
        if (image := self.find(name)) is None:
            return ""
        repository = repository_of(name)
        known = [digest for digest in image["RepoDigests"] or () if digest.startswith(f"{repository}@")]
        if not known:
            return str(image["Id"])
        try:
            with engine_errors(f"asking the registry about {name}"):
                self.api.reload_config()
                return f"{repository}@{self.api.inspect_distribution(name)['Descriptor']['digest']}"
        except EngineRefused as error:
            self.report(f"{error}. The copy on this machine is used.")
        return str(known[0])

    def tag(self, image_id: str, name: str) -> None:
        repository = repository_of(name)
        with engine_errors(f"tagging {name}"):
            self.api.tag(image_id, repository, name.removeprefix(repository).lstrip(":") or None)

    def untag(self, name: str) -> bool:
        """The engine removes an image with its last tag. Returns False while a container prevents that."""
        try:
            with engine_errors(f"removing {name}"):
                self.api.remove_image(name)
        except EngineRefused as error:
            return error.status == 404
        return True

    def pull(self, name: str) -> Image:
        self.report(task := f"pulling {name}")
        with engine_errors(task):
            self.api.reload_config()  # so that `docker login` needs no restart of ours
            self._follow(task, self.api.pull(name, stream=True, decode=True))
            return dict(self.api.inspect_image(name))

    def push(self, name: str) -> str:
        """Returns NAME@DIGEST."""
        self.report(task := f"pushing {name}")
        with engine_errors(task):
            results = self._follow(task, self.api.push(name, stream=True, decode=True))
        return f"{repository_of(name)}@{results['Digest']}" if "Digest" in results else self.identify(name)

    def build(self, spec: FunctionSpec, tag: str | None, base: str | None, max_file_size: int) -> Image:
        """Build the function's folder."""
        with self._context(spec, base, max_file_size) as (context, _):
            return self._build(context, tag, tag or spec.label)

    def build_if_new(
        self, spec: FunctionSpec, repository: str, base: str | None, max_file_size: int
    ) -> Image:
        """The same, tagged by content, so that what was built before is found again."""
        with self._context(spec, base, max_file_size) as (context, digest):
            tag = f"{repository}:{digest[:16]}"
            return self.find(tag) or self._build(context, tag, tag)

    @contextmanager
    def _context(
        self, spec: FunctionSpec, base: str | None, max_file_size: int
    ) -> Iterator[tuple[IO[bytes], str]]:
        with tempfile.TemporaryFile() as file:
            try:
                context = BuildContext(spec, base, max_file_size, self.warn)
                with tarfile.open(fileobj=file, mode="w") as tar:
                    write_archive(tar, context.files)
            except OSError as error:
                raise UserError(f"cannot read {error.filename}: {error.strerror}") from error
            bases = [self.find(name) or self.pull(name) for name in context.bases]
            if context.python and context.python.versions:
                self._compare_python(context.python, bases[0])
            file.seek(0)
            digest = hashlib.file_digest(file, "sha256")
            digest.update("".join(image["Id"] for image in bases).encode())
            file.seek(0)
            yield file, digest.hexdigest()

    def _compare_python(self, wanted: WantedPython, base: Image) -> None:
        said = " ".join((base["Config"] or {}).get("Env") or ())
        if not (found := re.search(r"\bPYTHON_VERSION=(\d+(\.\d+)+)", said)):
            found = re.search(r"(\d+(\.\d+)+)", self._output_of(base, "python3", "--version"))
        if found and not wanted.allows(found[1]):
            self.warn(wanted.difference(found[1], "Name an image that has it as `run_image`."))

    def _output_of(self, image: Image, *command: str) -> str:
        """Nothing if it cannot be run."""
        with suppress(EngineRefused), engine_errors(f"running {command[0]}"):
            host = {"NetworkMode": "none", "LogConfig": {"Type": "json-file"}}
            config = {"Image": image["Id"], "Entrypoint": command, "HostConfig": host}
            container = self.api.create_container_from_config(config)["Id"]
            try:
                self.api.start(container)
                self.api.wait(container, timeout=60)
                return str(self.api.logs(container).decode(errors="replace"))
            finally:
                self.api.remove_container(container, force=True)
        return ""

    def _build(self, context: IO[bytes], tag: str | None, label: str) -> Image:
        self.report(task := f"building {label}")
        proxies = {name: value for name, value in os.environ.items() if name.upper() in _PROXY_VARIABLES}
        with engine_errors(task):
            events = self.api.build(
                buildargs=proxies,
                fileobj=context,
                custom_context=True,
                tag=tag,
                rm=True,
                forcerm=True,
                decode=True,
            )
            return dict(self.api.inspect_image(self._follow(task, events).get("ID", tag)))

    def remove_others(self, repository: str, keep: str) -> None:
        """Remove the earlier builds in one of our own repositories, unless a container still uses them."""
        for image in self.api.images(repository):
            for tag in image["RepoTags"] or ():
                if image["Id"] != keep and tag.rpartition(":")[0].endswith(repository):
                    self.untag(tag)

    def _follow(self, task: str, events: Iterable[dict[str, Any]]) -> dict[str, Any]:
        """The engine answers 200 at once, and reports a failure or its results among the events."""
        results: dict[str, Any] = {}
        layers: dict[str, tuple[int, int]] = {}
        reported = time.monotonic()
        for event in events:
            if error := event.get("error") or event.get("errorDetail", {}).get("message"):
                raise EngineRefused(task, error)
            results |= event["aux"] if isinstance(event.get("aux"), dict) else {}
            for line in _COLOUR.sub("", event.get("stream", "")).splitlines():
                if line.strip() and not line.startswith((" --->", "Removing intermediate")):
                    self.report(line)
            detail = event.get("progressDetail") or {}
            if event.get("status") in ("Downloading", "Pushing") and detail.get("total"):
                layers[event["id"]] = (detail.get("current", 0), detail["total"])
                if time.monotonic() - reported >= _PROGRESS_INTERVAL:
                    reported = time.monotonic()
                    done, total = (sum(column) / 1e6 for column in zip(*layers.values(), strict=True))
                    self.report(f"{task}: {done:.0f} of {total:.0f} MB")
            elif event.get("status") in ("Pull complete", "Pushed"):
                self.report(f"{task}: layer {event['id']} is done")
        return results


def slug(name: str) -> str:
    """A name as it may appear in an image's or a container's."""
    return re.sub("[^a-z0-9]+", "-", name.lower())[:40].strip("-") or "fn"


def repository_of(name: str) -> str:
    """An image's name, less its tag and digest."""
    name = name.partition("@")[0]
    return name.rpartition(":")[0] if ":" in name.rpartition("/")[2] else name


def short_id(image_id: str) -> str:
    """Of an id or a NAME@DIGEST, for use as a tag."""
    return image_id.rpartition(":")[2][:16]
