"""Dependencies are installed alike when served and deployed, for a process and in an image."""

import json
import shutil
import subprocess
import sys
from contextlib import nullcontext
from importlib.metadata import requires
from pathlib import Path

import pytest

from integration.harness import (
    Agent,
    Program,
    free_port,
    is_listening,
    require_command,
    run_slimfn,
    unique,
    wait_until,
    write_function,
)
from integration.harness.packages import BACKEND, hash_of, write_wheel
from integration.harness.peers import node_package, wheels

CODE = "import fdk, tiny\nmain = fdk.function(lambda request: tiny.VERSION)"
PYPROJECT = "[project]\nname = 'f'\nversion = '1'\nrequires-python = '>=3.11'\ndependencies = ['tiny<2']\n"
# With no index, asking for PyPI's `fdk` would fail: these pass only if that line is left out.
OFFLINE = "--no-index\nfdk>=0.1.50\n-f ../wheels\n"


def constraints(folder):
    return {"requirements.txt": f"{OFFLINE}-c constraints.txt\ntiny", "constraints.txt": "tiny==1.0"}


def a_file_above(folder):
    return {"requirements.txt": "-r ../common.txt", "../common.txt": "--no-index\n-f wheels\ntiny<2"}


def hashes(folder):
    return {
        "requirements.txt": f"{OFFLINE}tiny==1.0 \\\n  {hash_of(next(folder.parent.glob('*/tiny-1.0*')))}"
    }


def a_local_project(folder):
    build = "[build-system]\nrequires = []\nbuild-backend = 'backend'\nbackend-path = ['.']\n"
    files = {"pyproject.toml": f"{build}[project]\nname = 'tiny'\nversion = '1'", "backend.py": BACKEND}
    write_function(folder.parent / "lib", None, files=files | {"src/tiny.py": "VERSION = '1.0'"})
    return {"requirements.txt": "--no-index\n../lib"}


def pyproject_and_pip_cache(folder):
    shutil.copytree(folder.parent / "wheels", folder / ".pip_cache")
    return {"pyproject.toml": PYPROJECT}


def a_lock_file(folder):
    write_function(folder, None, files={"pyproject.toml": PYPROJECT.replace("<2", "")})
    lock = [Path(sys.executable).with_name("uv"), "lock", "-q", "--no-index", "-f", "../wheels"]
    subprocess.run([*lock, "--resolution=lowest", "--python", sys.executable], cwd=folder, check=True)
    shutil.copytree(folder.parent / "wheels", folder / ".pip_cache")
    return {}


def script_metadata(folder):
    shutil.copytree(folder.parent / "wheels", folder / ".pip_cache")
    return {"func.py": f"# /// script\n# dependencies = ['tiny==1.0']\n# ///\n{CODE}"}


def setup_py(folder):
    shutil.copytree(wheels("setuptools"), folder / ".pip_cache")
    setup = "from setuptools import setup\nsetup(name='tiny', py_modules=['tiny'], package_dir={'': 'src'})"
    return {"setup.py": setup, "src/tiny.py": "VERSION = '1.0'"}


def the_apps_file(folder):
    return {"../app.yaml": "", "../requirements.txt": "--no-index\n./wheels/tiny-1.0-py3-none-any.whl"}


WAYS = [
    constraints,
    a_file_above,
    hashes,
    a_local_project,
    pyproject_and_pip_cache,
    a_lock_file,
    script_metadata,
    setup_py,
    the_apps_file,
]


@pytest.fixture(scope="module")
def agent(runtime):
    with Agent(*runtime) as agent:
        yield agent


@pytest.fixture
def folder(tmp_path):
    for version in "1.0", "2.0":
        write_wheel(tmp_path / "wheels", version)
    return write_function(tmp_path / unique("f"), CODE)


@pytest.mark.parametrize("way", WAYS)
def test_deployed(agent, folder, way):
    said = agent.cli("deploy", write_function(folder, None, files=way(folder))).stderr
    shutil.rmtree(folder.parent)
    assert (agent.call(folder.name).text, "warning:" in said, "pip has a try" in said) == (
        "1.0",
        False,
        False,
    ), said


def test_served(serve, tmp_path):
    folders = [write_function(tmp_path / way.__name__ / way.__name__, CODE) for way in WAYS]
    for way, folder in zip(WAYS, folders, strict=True):
        for version in "1.0", "2.0":
            write_wheel(folder.parent / "wheels", version)
        write_function(folder, None, files=way(folder))
    agent = serve(*folders)
    assert {folder.name: agent.call(folder.name).text for folder in folders} == {
        each.name: "1.0" for each in folders
    }


def test_an_environment_is_shared_and_kept_until_the_requirements_change(tmp_path, folder):
    def answers():
        with Agent(folder, other, data_dir=tmp_path / "data") as agent:
            return [agent.call(each.name).text for each in (folder, other)], len(agent.lines("installing"))

    files = {"requirements.txt": f"{OFFLINE}tiny<2"}
    other = write_function(tmp_path / "other", CODE, files=files)
    write_function(folder, CODE, files=files)
    assert [answers(), answers()] == [(["1.0", "1.0"], 1), (["1.0", "1.0"], 0)]
    write_function(folder, CODE, files={"requirements.txt": f"{OFFLINE}tiny"})
    assert answers() == (["2.0", "1.0"], 1)


def test_an_edit_to_the_code_installs_nothing_again_in_an_image(engine, folder):
    def build(code):
        write_function(folder, code, files=constraints(folder) | {"constraints.txt": f"{folder.name}<1"})
        return run_slimfn("build", folder, "--base-image", engine.base_image, check=True).stderr

    assert ["Successfully installed" in build(code) for code in (CODE, CODE + "\n# edited")] == [True, False]


def test_uv_installs_from_the_index_that_pip_was_given(serve, run, tmp_path, folder):
    write_wheel(tmp_path / "index" / "tiny", "1.5")
    run(
        Program(
            sys.executable,
            "-m",
            "http.server",
            "-b",
            "127.0.0.1",
            "-d",
            tmp_path / "index",
            port := free_port(),
        )
    )
    wait_until(lambda: is_listening(port), "the index")
    (tmp_path / "pip.conf").write_text(f"[global]\nindex-url = http://127.0.0.1:{port}/")
    agent = serve(env={"PIP_CONFIG_FILE": str(tmp_path / "pip.conf")})
    said = agent.cli("deploy", write_function(folder, CODE, files={"requirements.txt": "tiny"})).stderr
    assert (agent.call(folder.name).text, "+ tiny==1.5" in said) == ("1.5", True)


def test_an_indexs_password_stays_out_of_the_image(engine, folder):
    write_function(folder, None, files=constraints(folder))
    env = {"PIP_INDEX_URL": "https://me:hunter2@index.invalid/simple"}
    image = run_slimfn("build", folder, "--base-image", engine.base_image, env=env, check=True).stdout.strip()
    search = "! grep -rs hunter2 /.slimfn /slimfn /python /function && ls /python"
    assert b"tiny.py" in engine.client.containers.run(image, ["-c", search], entrypoint="sh", remove=True)
    assert "hunter2" not in str(engine.client.images.get(image).history())


@pytest.mark.parametrize("version", ["0.14.0", "0.9.0"])
def test_a_functions_own_pin_wins_over_the_agents(agent, folder, version):
    shutil.copytree(wheels(f"h11=={version}"), folder / ".pip_cache")
    code = "import fdk, h11\nmain = fdk.function(lambda request: h11.__version__ + request.text)"
    agent.cli("deploy", write_function(folder, code, files={"requirements.txt": f"h11=={version}"}))
    assert agent.call(folder.name, content=iter([b"!"])).text == version + "!"


def test_a_package_that_only_the_agent_has_works_with_one_warning(serve, folder):
    code = (
        "import fdk, os, trio\nmain = fdk.function(lambda request: os._exit(1) if request.text else 'fine')"
    )
    declared = write_function(folder, code, files=pyproject_and_pip_cache(folder))
    agent = serve(write_function(folder.parent / "plain", code), declared)
    for name in "plain", declared.name:
        assert [agent.call(name, content=text).status_code for text in ("", "exit", "")] == [200, 502, 200]
        [warning] = agent.lines("warning:", f"[{name}")
        assert "`import trio` works only because the agent has that package" in warning


def test_a_python_that_cannot_be_had_is_named(agent, folder):
    said = agent.cli(
        "deploy", write_function(folder, runtime="python", run_image="fnproject/python:3.9")
    ).stderr
    assert "asks for Python 3.9, but runs on 3." in said


def test_a_process_gets_the_python_that_it_asks_for(serve, tmp_path):
    others = Path.home().glob(".pyenv/versions/3.1[1-9]*/bin/python3.1[1-9]")
    python = next((each for each in others if each.name != f"python3.{sys.version_info.minor}"), None)
    code = "import fdk, sys\nmain = fdk.function(lambda request: f'python3.{sys.version_info.minor}')"
    if python is None:
        pytest.skip("pyenv has no second Python")
    agent = serve(write_function(tmp_path / "f", code, runtime=python.name), env={"PATH": str(python.parent)})
    assert agent.call("f").text == python.name


@pytest.mark.parametrize("kind", ["commonjs", "module"])
def test_package_json_and_its_lock_file(request, serve, runtime, tmp_path, kind):
    npm, name = require_command("npm"), unique("node")
    load = {
        "commonjs": "const tiny = require('tiny'), http = require('http')",
        "module": "import tiny from 'tiny'; import http from 'http'",
    }
    files = {
        "tiny/package.json": '{"name": "tiny", "version": "1.0.0"}',
        "tiny/index.js": "module.exports = 'from npm'",
        "package.json": json.dumps({"type": kind, "dependencies": {"tiny": "file:tiny-1.0.0.tgz"}}),
        "func.js": f"{load[kind]}; http.createServer((_, r) => r.end(tiny))"
        ".listen(process.env.PORT, process.env.HOST)",
    }
    folder = write_function(tmp_path / name, None, files=files, protocol="http", command=["node", "func.js"])
    for arguments in ["pack", "./tiny"], ["install", "--package-lock-only", "--offline"]:
        subprocess.run([npm, *arguments], cwd=folder, check=True, capture_output=True)
    if runtime:
        engine, npm_folder = request.getfixturevalue("engine"), node_package("npm@9") / "npm"
        shutil.copytree(npm_folder, tmp_path / "base" / "npm")
        base = engine.build(
            tmp_path / "base", "COPY npm /npm", "RUN ln -s /npm/bin/npm-cli.js /usr/local/bin/npm"
        )
        write_function(folder, None, protocol="http", command=["node", "func.js"], run_image=base)
    with engine.network() if runtime else nullcontext():
        deployed = serve(*runtime)
        deployed.cli("deploy", folder)
        assert [each.call(name).text for each in (deployed, serve(folder))] == ["from npm"] * 2
    assert not (folder / "node_modules").exists()


def test_a_virtualenv_has_what_the_standard_one_would(serve, tmp_path, folder):
    code = "import fdk, pip, importlib.util as u\n"
    code += "main = fdk.function(lambda _: bool(u.find_spec('pkg_resources')))"
    agent = serve(write_function(folder, code, files=constraints(folder)))
    assert agent.call(folder.name).json() or sys.version_info >= (3, 12)
    assert agent.call(folder.name).status_code == 200


def test_asking_only_for_the_fdk_installs_nothing(serve, tmp_path):
    agent = serve(
        write_function(tmp_path / "probe", files={"requirements.txt": "# as `fn init`\nfdk>=0.1.50\n"})
    )
    assert agent.call("probe").status_code == 200
    assert list(agent.data_dir.rglob("pyvenv.cfg")) == []


def test_a_requirement_that_cannot_be_met_is_named(serve, folder):
    agent = serve(
        write_function(
            folder, CODE, files={"requirements.txt": f"{OFFLINE}tiny==1.0 --hash=sha256:{'0' * 64}"}
        )
    )
    response = agent.call(folder.name)
    assert (response.status_code, "requirements.txt" in response.json()["message"]) == (502, True)
    agent.wait_for_line("Hash mismatch")


def test_installing_slimfn_brings_no_test_or_build_tools():
    needed = [requirement.lower() for requirement in requires("slimfn") if "extra ==" not in requirement]
    tools = ("pytest", "hypothesis", "ruff", "mypy", "cython", "pbr", "setuptools", "wheel")
    assert [requirement for requirement in needed if requirement.startswith(tools)] == []
