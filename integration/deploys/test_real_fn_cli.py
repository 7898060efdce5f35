"""Fn's own command line against this agent. FN_CLI names the binary; without it this skips, in CI too."""

import json
import os
import shutil
import subprocess

import pytest

from integration.contract.test_official_fdks import PYTHON_FDK
from integration.harness import peers, unique, write_function

pytestmark = pytest.mark.skipif(not os.environ.get("FN_CLI"), reason="FN_CLI does not name an `fn` binary")

HANDLER = (
    "def handler(ctx, data):\n    return f'{WORD} {{data.getvalue().decode()}} {{ctx.Config().get(\"A\")}}'"
)


@pytest.fixture(scope="module")
def official_fdk():
    """Installed before the test enters the engine's network, from which no registry can be reached."""
    return peers.python_package(PYTHON_FDK)


def test_a_functions_whole_life(official_fdk, serve, beside_engine, tmp_path):
    agent, name = serve(), unique("greet")
    folder = tmp_path / name

    def fn(*arguments, fails=False, token=agent.token):
        variables = {
            "HOME": str(tmp_path),
            "FN_API_URL": agent.url,
            "FN_TOKEN": token,
            "DOCKER_BUILDKIT": "0",
        }
        options = {"env": os.environ | variables, "cwd": folder, "input": "Ada", "text": True}
        result = subprocess.run([os.environ["FN_CLI"], *arguments], capture_output=True, **options)
        assert (result.returncode != 0) == fails, result.stdout + result.stderr
        return result.stdout.strip() if not fails else result.stderr

    dockerfile = f"""
        FROM {beside_engine.base_image}
        COPY python /python
        COPY func.py /function/
        ENV PYTHONPATH=/python
        ENTRYPOINT ["python3", "/python/bin/fdk", "/function/func.py", "handler"]
    """
    write_function(
        folder,
        HANDLER.format(WORD="hello"),
        files={"Dockerfile": dockerfile},
        schema_version=20180708,
        name=name,
        version="0.0.1",
        runtime="docker",
        triggers=[{"name": "web", "type": "http", "source": "/greet"}],
        annotations={"slimfn/max_replicas": 2},
    )
    shutil.copytree(official_fdk, folder / "python")

    fn("list", "apps", token="", fails=True)
    fn("create", "app", "shop", "--config", "A=app")
    assert "already exists" in fn("create", "app", "shop", fails=True)
    fn("deploy", "--local", "--app", "shop")
    assert fn("invoke", "shop", name) == "hello Ada app"
    assert agent.http.post("/t/shop/greet", content="Bo").text == "hello Bo app"
    assert agent.api("GET", f"functions/{name}")["max_replicas"] == 2

    fn("config", "function", "shop", name, "A", "own")
    assert fn("invoke", "shop", name) == "hello Ada own"
    assert fn("get", "config", "function", "shop", name, "A") == "own"
    fn("unset", "config", "function", "shop", name, "A")
    fn(
        "update",
        "function",
        "shop",
        name,
        "--memory",
        "200",
        "--timeout",
        "600",
        "--annotation",
        "slimfn/cpus=0.5",
    )
    inspected = json.loads(fn("inspect", "function", "shop", name))
    assert (inspected["memory"], inspected["timeout"], inspected["annotations"]["slimfn/cpus"]) == (
        200,
        600,
        0.5,
    )

    write_function(folder, HANDLER.format(WORD="goodbye"))
    fn("deploy", "--local", "--no-bump", "--app", "shop")
    assert fn("invoke", "shop", name) == "goodbye Ada app"

    fn("create", "function", "shop", "copy", inspected["image"])
    assert f"{agent.url}/t/shop/copy" in fn(
        "create", "trigger", "shop", "copy", "t", "-t", "http", "-s", "copy"
    )
    fn("update", "trigger", "shop", "copy", "t", "--annotation", 'note="x"')
    assert json.loads(fn("inspect", "trigger", "shop", "copy", "t"))["annotations"]["note"] == "x"
    assert [line.split()[0] for line in fn("list", "functions", "shop").splitlines()] == [
        "NAME",
        "copy",
        name,
    ]
    assert len(fn("list", "triggers", "shop").splitlines()) == 3
    fn("delete", "trigger", "shop", "copy", "t")
    fn("delete", "function", "shop", "copy")
    assert agent.call("copy").status_code == 404
    fn("delete", "app", "shop", "--recursive", "--force")
    assert agent.api("GET", "apps") == {"items": []}
