"""The Docker engine that DOCKER_HOST names, and the base image that SLIMFN_TEST_IMAGE names."""

import ctypes
import os
import shutil
import subprocess
import tempfile
from contextlib import closing, contextmanager
from pathlib import Path

import docker

from integration.harness.folders import REPOSITORY, unique
from integration.harness.peers import wheels
from integration.harness.requirements import unavailable


class Engine:
    def __init__(self, env=os.environ):
        for variable in ("DOCKER_HOST", "SLIMFN_TEST_IMAGE"):
            if not env.get(variable):
                unavailable(f"no Docker engine: {variable} is not set (see docs/contributing.md)")
        self.env = {"DOCKER_HOST": env["DOCKER_HOST"]}  # for an agent
        self.base_image, self._namespace = env["SLIMFN_TEST_IMAGE"], env.get("SLIMFN_TEST_NETNS")
        self.serve_options = ("--runtime", "docker", "--base-image", self.base_image)
        self._built = []
        try:
            self.client = docker.from_env(environment=env)
            self.client.images.get(self.base_image)
        except (docker.errors.DockerException, OSError) as error:
            unavailable(f"no Docker engine with the image {self.base_image}: {error}")

    def build(self, folder, *instructions):
        """Build an image on the base image, and return its tag."""
        (folder / "Dockerfile").write_text("\n".join([f"FROM {self.base_image}", *instructions]))
        tag = f"{unique('slimfn-test')}:1"
        self.client.images.build(path=str(folder), tag=tag, forcerm=True)
        self._built.append(tag)
        return tag

    def offline_base(self, folder, *requirements):
        """The engine may have no network, so this base image brings the wheels that pip will ask for."""
        version = ["python3", "-c", "import sys; print(*sys.version_info[:2], sep='.')"]
        python = self.client.containers.run(self.base_image, version, remove=True).decode().strip()
        shutil.copytree(wheels(*requirements, python=python), folder / "wheels")
        return self.build(folder, "COPY wheels /wheels", "ENV PIP_NO_INDEX=1 PIP_FIND_LINKS=/wheels")

    @contextmanager
    def network(self):
        """Put this thread, and what it starts, where containers' addresses can be reached."""
        if not (namespace := self._namespace):
            yield
            return
        with open("/proc/thread-self/ns/net") as home, open(namespace) as engines:
            _enter(engines)
            try:
                yield
            finally:
                _enter(home)

    def containers(self, name, app="default"):
        """A function's containers, running or not, whichever agent made them. Use a `unique` name."""
        filters = {"label": f"slimfn.function={name}.{app}"}
        return self.client.containers.list(all=True, filters=filters, ignore_removed=True)

    def close(self):
        for tag in self._built:
            self.client.images.remove(tag, force=True)
        self.client.close()


@contextmanager
def own_engine(firewall=False):
    """For a test that restarts it, or needs it set up differently."""

    def control(action):
        command, env = (
            [REPOSITORY / ".ci" / "engine", action, folder],
            {"ENGINE_FIREWALL": str(firewall).lower()},
        )
        subprocess.run(command, env=os.environ | env, check=True)

    if not os.environ.get("SLIMFN_TEST_NETNS") or os.geteuid():
        unavailable("this starts an engine of its own with .ci/engine (see docs/contributing.md)")
    with tempfile.TemporaryDirectory(prefix="sf") as scratch:
        folder = Path(scratch, "engine")
        try:
            control("start")
            lines = (folder / "env").read_text().splitlines()
            with closing(Engine(dict(line.removeprefix("export ").split("=") for line in lines))) as engine:
                engine.restart = lambda: control("restart")
                yield engine
        finally:
            control("stop")


def _enter(namespace):
    if ctypes.CDLL(None, use_errno=True).setns(namespace.fileno(), 0):  # os.setns needs Python 3.12
        unavailable(f"cannot enter the engine's network: {os.strerror(ctypes.get_errno())}")
