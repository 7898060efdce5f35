"""Whether this machine is ready to run the agent with given settings. This blocks."""

import errno
import http.client
import io
import os
import shutil
import socket
import tarfile
from collections.abc import Callable, Iterator
from secrets import token_hex
from typing import TYPE_CHECKING

from agent.builds.docker_client import connect, engine_errors
from agent.cli.diagnosis.findings import Finding, Verdict
from agent.cli.diagnosis.stored_data import examine_stored_data
from agent.errors import UserError
from agent.http.certificates import pinned_to
from agent.runtimes.docker.socket_sharing import find_sharing, prove_sharing
from agent.runtimes.socket_folders import socket_root
from agent.settings import MIB, Settings
from agent.storage.data_folder import CERTIFICATE_FILE, DATABASE_FILE, TOKEN_FILE, URL_FILE
from agent.storage.sqlite import reading

if TYPE_CHECKING:
    from docker import APIClient

_LOW_DISK = 100 * MIB


def examine(settings: Settings) -> Iterator[Finding]:
    yield _test("data folder", "FAIL", lambda: _data_folder(settings))
    yield from examine_stored_data(settings)
    yield _test("port", "FAIL", lambda: _port(settings, settings.port, "--port"))
    yield _test("socket folder", "FAIL", lambda: _socket_folder(settings))
    # Processes need no engine, so then its absence only limits what can be run.
    without_engine: Verdict = "FAIL" if settings.runtime == "docker" else "warn"
    try:
        api = connect()
    except UserError as error:
        yield Finding(without_engine, "engine", f"{error} Until then, no function can run in a container.")
        yield Finding("skip", "socket sharing")
        return
    with api:
        yield _test("engine", without_engine, lambda: _engine(api))
        yield _test("socket sharing", without_engine, lambda: _sharing(api, settings))


def _test(subject: str, on_failure: Verdict, test: Callable[[], str]) -> Finding:
    try:
        return Finding("ok", subject, test())
    except UserError as error:
        return Finding(on_failure, subject, str(error))


def _data_folder(settings: Settings) -> str:
    folder = settings.data_dir.absolute()
    nearest = next(path for path in (folder, *folder.parents) if os.path.exists(path))
    if not nearest.is_dir() or not os.access(nearest, os.R_OK | os.W_OK | os.X_OK):
        raise UserError(f"{nearest} is not a folder that this user can write. Choose another --data-dir.")
    if (free := shutil.disk_usage(nearest).free) < _LOW_DISK:
        raise UserError(
            f"only {free // MIB} MiB are free in {nearest}. Make room, or choose another --data-dir."
        )
    if (token := folder / TOKEN_FILE).exists() and token.stat().st_mode & 0o077:
        raise UserError(f"other users may read the token. Run: chmod 600 {token}")
    if (database := folder / DATABASE_FILE).exists():
        with reading(database) as reader:
            return f"{folder}, with a database of version {reader.version}"
    return f"{folder}, which the first start will set up"


def _port(settings: Settings, port: int, flag: str) -> str:
    try:
        family = socket.getaddrinfo(settings.host, port, type=socket.SOCK_STREAM)[0][0]
        socket.create_server((settings.host, port), family=family).close()
    except OSError as error:
        if error.errno != errno.EADDRINUSE:
            raise UserError(
                f"cannot listen on {settings.host}:{port}: {error}. Check --host and {flag}."
            ) from error
        if not _our_agent_is_running(settings):
            raise UserError(
                f"{port} is in use. Stop what listens there, or choose another {flag}."
            ) from error
        return f"{port} is in use by this data folder's agent"
    return f"{port} is free on {settings.host}"


def _our_agent_is_running(settings: Settings) -> bool:
    try:
        scheme, _, address = (settings.data_dir / URL_FILE).read_text().strip().partition("://")
        connection = http.client.HTTPConnection(address, timeout=2)
        if scheme == "https":
            context = pinned_to((settings.data_dir / CERTIFICATE_FILE).read_text())
            connection = http.client.HTTPSConnection(address, timeout=2, context=context)
        if connection.port != settings.port:
            return False
        connection.request("GET", "/ready", headers={"Connection": "close"})
        return connection.getresponse().read(100) == b"READY"
    except (OSError, http.client.HTTPException):
        return False


def _socket_folder(settings: Settings) -> str:
    with socket_root(settings.socket_dir, token_hex(4)) as root, socket.socket(socket.AF_UNIX) as probe:
        try:
            probe.bind(str(root.path() / "probe.sock"))
        except OSError as error:
            raise UserError(
                f"{root.parent} cannot hold sockets: {error}. Choose another --socket-dir."
            ) from error
        return str(root.parent)


def _engine(api: "APIClient") -> str:
    with engine_errors("asking about the engine"):
        info = api.info()
    limits = "" if info.get("MemoryLimit") else "; it cannot limit memory"
    return f"version {info.get('ServerVersion')} on {info.get('OperatingSystem')}{limits}"


def _sharing(api: "APIClient", settings: Settings) -> str:
    """Tried with an empty image of our own, so that nothing need be pulled."""
    with tarfile.open(fileobj=(archive := io.BytesIO()), mode="w") as tar:
        tar.addfile(tarfile.TarInfo("empty"))
    image = f"slimfn-doctor-{token_hex(4)}"
    with socket_root(settings.socket_dir, token_hex(4)) as root, engine_errors("trying a container"):
        sharing = find_sharing(api, root.parent, settings.socket_volume)
        api.import_image_from_data(archive.getvalue(), repository=image)
        try:
            prove_sharing(api, sharing, root.path(), image, {})
        finally:
            api.remove_image(image, force=True)
        return f"containers can see their folders in {root.parent}"
