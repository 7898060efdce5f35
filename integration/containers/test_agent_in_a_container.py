"""deploy/compose.yaml, on the real engine."""

import os
import subprocess
import tomllib
from contextlib import suppress

import httpx
import pytest

from integration.harness import (
    REPOSITORY,
    WEB_SERVER,
    free_port,
    require_command,
    run_slimfn,
    unique,
    wait_until,
    write_function,
)


def offline_base(engine, folder):
    """An image with the wheels that the Dockerfile installs."""
    project = tomllib.loads((REPOSITORY / "pyproject.toml").read_text())
    needs = [*project["project"]["dependencies"], *project["build-system"]["requires"]]
    extras = project["project"]["optional-dependencies"]
    needs += [*extras["kubernetes"], *extras["postgres"]]
    return engine.offline_base(folder, *needs)


@pytest.mark.timeout(400)
def test_functions_run_beside_it_and_each_sees_only_its_own_socket(engine, tmp_path):
    stack, probe, web = unique("stack"), unique("probe"), unique("web")
    variables = {
        "STACK": stack,
        "SLIMFN_BASE_IMAGE": offline_base(engine, tmp_path),
        "SLIMFN_PORT": str(port := free_port()),
        "SLIMFN_WS_PORT": str(free_port()),
        "DOCKER_SOCKET": os.environ["DOCKER_HOST"].removeprefix("unix://"),
    }

    def compose(*arguments):
        command = [
            require_command("docker-compose"),
            "-p",
            stack,
            "-f",
            REPOSITORY / "deploy" / "compose.yaml",
        ]
        return subprocess.check_output([*command, *arguments], env=os.environ | variables, text=True)

    def is_up():
        with suppress(httpx.TransportError):
            return http.get("/health").is_success

    with (
        engine.network(),
        httpx.Client(base_url=f"http://127.0.0.1:{port}", trust_env=False, timeout=60) as http,
    ):
        try:
            compose("up", "--detach", "--build")
            wait_until(is_up, "the agent")
            token = compose("exec", "-T", "agent", "cat", "/data/token").strip()
            write_function(tmp_path / "functions" / probe)
            write_function(tmp_path / "functions" / web, WEB_SERVER, protocol="http")
            deployed = run_slimfn("deploy", tmp_path / "functions", "--url", http.base_url, "--token", token)
            assert deployed.returncode == 0, deployed.stderr
            assert http.get(f"/function/{web}/a").json()["target"] == "/a"
            assert http.get(f"/function/{probe}/b").json()["path"] == "/b"

            [container] = engine.containers(probe)
            assert all(
                name.startswith(b"lsnr.sock") for name in container.exec_run("ls /tmp/iofs").output.split()
            )
            assert len(container.attrs["Mounts"]) == 1
            assert "FAIL" not in compose("exec", "-T", "agent", "slimfn", "doctor")

            compose("down")
            assert engine.containers(probe) == []
            compose("up", "--detach")
            wait_until(is_up, "the agent")
            assert http.get(f"/function/{probe}").status_code == 200
        finally:
            print(compose("logs"))
            compose("down", "--volumes", "--rmi", "all")
