"""Each distribution, installed alone outside the checkout, from a wheel and from a git URL."""

import os
import shutil
import subprocess
import sys
import tarfile
import tomllib
import zipfile
from importlib.metadata import distributions, version

import httpx
import pytest

from integration.harness import EXAMPLES, REPOSITORY, Agent, Program, peers, require_command, wait_until
from integration.harness.folders import PROGRAMS
from integration.harness.waiting import PATIENCE

pytestmark = pytest.mark.timeout(300)

FOLDERS = {"slimfn": "", "slimfn-fdk": "fdk", "slimfn-client": "slimfaas_client"}
STATIC_FILE = "agent/any/static/page.js"


def succeed(*command, cwd=None, env=None):
    result = subprocess.run(command, cwd=cwd, env=os.environ | (env or {}), capture_output=True, text=True)
    assert result.returncode == 0, result.stdout + result.stderr
    return result.stdout


@pytest.fixture(scope="module")
def offline():
    """pip's settings for finding every declared dependency with no network."""
    needs = set()
    for folder in FOLDERS.values():
        file = tomllib.loads((REPOSITORY / folder / "pyproject.toml").read_text())
        needs.update(file["project"]["dependencies"], file["build-system"]["requires"])
    return {"PIP_NO_INDEX": "1", "PIP_FIND_LINKS": str(peers.wheels(*sorted(needs)))}


@pytest.fixture(scope="module")
def source(tmp_path_factory):
    """A repository of the working tree as it is now, and one more file that is not Python."""
    git, source = require_command("git"), tmp_path_factory.mktemp("source")
    names = succeed(git, "ls-files", "-z", "--cached", "--others", "--exclude-standard", cwd=REPOSITORY)
    for name in names.split("\0"):
        if (REPOSITORY / name).is_file():
            (source / name).parent.mkdir(parents=True, exist_ok=True)
            shutil.copy(REPOSITORY / name, source / name)
    (source / STATIC_FILE).parent.mkdir(parents=True)
    (source / STATIC_FILE).touch()
    identity = ["-c", "user.name=test", "-c", "user.email=test@localhost"]
    for arguments in (["init"], ["add", "."], [*identity, "commit", "--message", "Everything"]):
        succeed(git, *arguments, cwd=source, env={"GIT_CONFIG_GLOBAL": os.devnull})
    return source


@pytest.fixture(scope="module")
def built(source, tmp_path_factory):
    """A folder for each distribution, with its sdist and the wheel that was built from that."""
    folder = tmp_path_factory.mktemp("built")
    for name, subfolder in FOLDERS.items():
        succeed(sys.executable, "-m", "build", "--no-isolation", "-o", folder / name, source / subfolder)
    return folder


@pytest.fixture(params=["wheel", "git"])
def install(request, source, built, offline, tmp_path, monkeypatch):
    """`install(name)` gives a new virtualenv's bin folder, and the names of all that is installed there."""

    def install(name):
        venv = tmp_path / "venv"
        url = f"git+{source.as_uri()}" + (FOLDERS[name] and f"#subdirectory={FOLDERS[name]}")
        target = url if request.param == "git" else next((built / name).glob("*.whl"))
        succeed(sys.executable, "-m", "venv", "--without-pip", venv)
        pip = [sys.executable, "-m", "pip", "--python", venv / "bin" / "python"]
        succeed(*pip, "install", "--no-compile", target, env=offline)
        found = distributions(path=[str(path) for path in venv.glob("lib/*/site-packages")])
        return venv / "bin", {distribution.name.lower() for distribution in found}

    monkeypatch.chdir(tmp_path)
    monkeypatch.delenv("PYTHONPATH", raising=False)
    return install


@pytest.mark.parametrize("name", FOLDERS)
def test_a_wheel_holds_its_packages_and_the_licence_and_nothing_else(source, built, name):
    packages = [FOLDERS[name]] if FOLDERS[name] else ["agent", "fdk", "slimfaas_client"]
    files = (path for package in packages for path in (source / package).rglob("*") if path.is_file())
    expected = {str(path.relative_to(source)) for path in files if "__pycache__" not in path.parts}
    expected -= {f"{package}/{file}" for package in packages for file in ("pyproject.toml", "LICENSE")}

    info = f"{name.replace('-', '_')}-{version('slimfn')}.dist-info"
    with zipfile.ZipFile(next((built / name).glob("*.whl"))) as wheel:
        assert {file for file in wheel.namelist() if not file.startswith(info)} == expected
        assert wheel.read(f"{info}/licenses/LICENSE") == (REPOSITORY / "LICENSE").read_bytes()
        assert b"License-Expression: Apache-2.0" in wheel.read(f"{info}/METADATA")


def test_the_sdist_can_stand_in_for_a_clone(built):
    with tarfile.open(next((built / "slimfn").glob("*.tar.gz"))) as sdist:
        names = {name.partition("/")[2] for name in sdist.getnames()}
    assert {"LICENSE", "Makefile", "examples/hello/func.py", "fdk/pyproject.toml"} <= names


def test_the_agent_serves_a_function(install, tmp_path):
    scripts, names = install("slimfn")
    assert "pytest" not in names
    agent = Agent(shutil.copytree(EXAMPLES / "hello", tmp_path / "hello"))
    agent.command[0] = scripts / "slimfn"
    with agent:
        assert agent.call("hello?name=Ada", "GET").json() == {"hello": "Ada"}


def test_the_fdk_answers_on_a_socket(install, run):
    scripts, names = install("slimfn-fdk")
    assert names == {"slimfn-fdk", "h11"}
    fdk = Program()
    socket = fdk.scratch / "fdk.sock"
    fdk.command = ["env", f"FN_LISTENER=unix:{socket}", scripts / "fdk", EXAMPLES / "hello" / "func.py"]
    run(fdk)
    wait_until(socket.exists, "the socket")
    with httpx.Client(transport=httpx.HTTPTransport(uds=str(socket)), timeout=PATIENCE) as http:
        assert http.post("http://localhost/call").json() == {"hello": "world"}


def test_the_client_registers_with_an_agent(install, serve, run):
    scripts, names = install("slimfn-client")
    needed_by_those = {"h11", "idna", "sniffio", "typing_extensions"}
    assert names - needed_by_those == {"slimfn-client", "anyio", "wsproto"}
    agent = serve(workers=True)
    run(Program(scripts / "python", PROGRAMS / "worker.py", agent.ws_url, '{"function_name": "w"}', "ours"))
    wait_until(lambda: agent.call("w/echo", content="here").text == "here", "the worker's answer")
