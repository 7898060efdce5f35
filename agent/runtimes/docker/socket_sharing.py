"""Mounting a socket's folder into a container, and testing that the Docker engine can. This blocks."""

import io
import tarfile
import tempfile
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from pathlib import Path
from secrets import token_hex
from typing import TYPE_CHECKING, Any

from agent.builds.docker_client import EngineRefused, engine_errors
from agent.errors import UserError
from agent.functions.options import SOCKET_MOUNT
from agent.runtimes.docker.confinement import USER_ID

if TYPE_CHECKING:
    from docker import APIClient

_ADVICE = (
    "Run the agent on the engine's own host, with a --socket-dir that both see at the same path; or run"
    " it in a container, with a volume mounted at --socket-dir and named by --socket-volume (see deploy/)."
)
_SUBPATH_API = (1, 45)


@dataclass(frozen=True)
class Sharing:
    """How the engine reaches the folders under `root`."""

    root: Path
    root_on_host: Path
    volume: str | None = None  # set if the engine can mount a part of a volume by itself

    def mount(self, folder: Path) -> dict[str, Any]:
        """The part of a HostConfig that gives a container this folder, and none beside it."""
        part = folder.relative_to(self.root)
        if self.volume:
            options = {"Subpath": str(part), "NoCopy": True}
            mount = {
                "Type": "volume",
                "Source": self.volume,
                "Target": SOCKET_MOUNT,
                "VolumeOptions": options,
            }
            return {"Mounts": [mount]}
        return {"Binds": [f"{self.root_on_host / part}:{SOCKET_MOUNT}:rw,z"]}  # z: relabel for SELinux


def find_sharing(api: "APIClient", root: Path, volume: str | None) -> Sharing:
    """`root` is the agent's --socket-dir, and `volume` what is mounted there, if anything."""
    if volume is None:
        if "Docker Desktop" in api.info().get("OperatingSystem", ""):
            raise UserError(f"unix sockets cannot cross into Docker Desktop's virtual machine. {_ADVICE}")
        return Sharing(root, root)
    with engine_errors(f"finding the --socket-volume {volume}"):
        on_host = Path(api.inspect_volume(volume)["Mountpoint"])
    has_subpaths = tuple(map(int, api.api_version.split("."))) >= _SUBPATH_API
    return Sharing(root, on_host, volume if has_subpaths else None)


def prove_sharing(
    api: "APIClient", sharing: Sharing, inside: Path, image: str, labels: dict[str, str]
) -> None:
    """An engine that cannot see a folder mounts an empty one, and a function then seems never to listen."""
    with tempfile.TemporaryDirectory(dir=inside) as folder:
        Path(folder, "probe").touch()
        try:
            with (
                engine_errors("looking"),
                _unstarted(api, image, sharing.mount(Path(folder)), labels) as name,
            ):
                list(api.get_archive(name, f"{SOCKET_MOUNT}/probe")[0])
        except EngineRefused as error:
            detail = "" if error.status == 404 else f" ({error})"
            raise UserError(
                f"the engine cannot see the socket folder {sharing.root}{detail}. {_ADVICE}"
            ) from error


def create_volumes(api: "APIClient", volumes: tuple[str, ...], image: str, labels: dict[str, str]) -> None:
    """Create the missing named volumes for the functions' user: the engine would make them root's."""
    names = {volume.partition(":")[0] for volume in volumes if not volume.startswith("/")}
    for name in names - {volume["Name"] for volume in api.volumes()["Volumes"] or ()} if names else ():
        folder = tarfile.TarInfo("slimfn-volume")
        folder.type, folder.mode, folder.uid, folder.gid = tarfile.DIRTYPE, 0o755, USER_ID, USER_ID
        with tarfile.open(fileobj=(archive := io.BytesIO()), mode="w") as tar:
            tar.addfile(folder)
        with _unstarted(api, image, {"Binds": [f"{name}:/{folder.name}"]}, labels) as container:
            api.put_archive(container, "/", archive.getvalue())


@contextmanager
def _unstarted(api: "APIClient", image: str, host: dict[str, Any], labels: dict[str, str]) -> Iterator[str]:
    name = f"slimfn-probe-{token_hex(4)}"
    config = {"Image": image, "Entrypoint": ["never-run"], "Labels": labels, "HostConfig": host}
    api.create_container_from_config(config, name)
    try:
        yield name
    finally:
        api.remove_container(name, v=True, force=True)
