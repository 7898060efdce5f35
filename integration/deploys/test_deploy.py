"""Deploying, as source and as images, and what the agent keeps."""

import json
import sqlite3
import subprocess
import sys
from contextlib import closing

import pytest

from integration.harness import EXAMPLES, PROBE, Agent, run_slimfn, unique, write_function
from integration.harness.traffic import saying

# The settings that `fn init --runtime python` writes.
FN_INIT = {
    "schema_version": 20180708,
    "version": "0.0.1",
    "runtime": "python",
    "build_image": "fnproject/python:3.12-dev",
    "run_image": "fnproject/python:3.12",
    "entrypoint": "/python/bin/fdk /function/func.py handler",
    "memory": 256,
}


@pytest.fixture(scope="module")
def agent(runtime):
    with Agent(*runtime) as agent:
        yield agent


def test_from_nothing_to_a_deployed_function(agent, runtime, tmp_path):
    name = unique("hello")
    agent.cli("init", name, cwd=tmp_path)
    tests = subprocess.run([sys.executable, "-m", "unittest"], cwd=tmp_path / name, capture_output=True)
    assert (tests.returncode, b"Ran 2 tests" in tests.stderr) == (0, True)
    deployed = agent.cli("deploy", name, cwd=tmp_path)
    assert f"as a {'container' if runtime else 'process'}: {agent.url}/function/{name}" in deployed.stdout
    assert ("Step 1/" if runtime else "uploading") in deployed.stderr
    assert json.loads(agent.cli("invoke", name, input="Ada").stdout) == {"hello": "Ada"}


def test_a_folder_made_by_fn_init_deploys_untouched(agent, tmp_path):
    name = unique("classic")
    code = "from fdk import response\n\ndef handler(ctx, data):\n    return response.Response(ctx, 'classic')"
    trigger = {"name": name, "type": "http", "source": f"/{name}"}
    folder = write_function(
        tmp_path / "f",
        code,
        files={"requirements.txt": "fdk>=0.1.117"},
        name=name,
        triggers=[trigger],
        **FN_INIT,
    )
    before = {path: path.read_bytes() for path in folder.iterdir()}
    said = agent.cli("deploy", "--app", "old", cwd=folder).stderr.splitlines()
    # The machine or the base image may lack the version of Python that the folder names.
    assert [line for line in said if "warning" in line and "asks for Python 3.12" not in line] == []
    assert agent.http.get(f"/t/old/{name}").text == "classic"
    assert {path: path.read_bytes() for path in folder.iterdir()} == before


def test_a_whole_app_with_parameters_in_its_triggers(agent, tmp_path):
    app = unique("shop")
    (tmp_path / "app.yml").write_text(f"name: {app}\nconfig:\n  ZIP: 010\n", encoding="utf-16")
    code = "import fdk\n\n@fdk.function\ndef f(r):\n    return [dict(r.params), r.path, r.config['ZIP']]"
    write_function(tmp_path / "orders", code, triggers=[{"source": "/orders/{id}/*"}])
    write_function(tmp_path / "v1" / "ping", saying("pong"), build=["echo built > note"])
    agent.cli("deploy", tmp_path)
    assert agent.http.get(f"/t/{app}/orders/a%20b/x/y").json() == [{"id": "a b", "*": "x/y"}, "/x/y", "010"]
    assert agent.call(f"ping.{app}").text == "pong"
    assert (tmp_path / "v1" / "ping" / "note").read_text() == "built\n"


def test_deploying_the_same_again_restarts_nothing(agent, tmp_path):
    name = unique("steady")
    folder = write_function(tmp_path / name)
    replicas = []
    for _ in range(2):
        agent.cli("deploy", folder)
        agent.call(name)
        replicas.append([replica["name"] for replica in agent.api("GET", f"functions/{name}")["replicas"]])
    assert replicas[0] == replicas[1] != []


def test_a_functions_own_pythonpath_does_not_hide_the_fdk(agent, tmp_path):
    name = unique("paths")
    folder = write_function(tmp_path / name, "import word\n" + saying("found"), config={"PYTHONPATH": "lib"})
    write_function(folder / "lib", None, files={"word.py": ""})
    agent.cli("deploy", folder)
    assert agent.call(name).text == "found"


def test_a_rebuilt_tag_is_followed_while_a_running_call_finishes_on_the_old_image(serve, engine, tmp_path):
    name = unique("tagged")
    folder = write_function(tmp_path / name, PROBE)
    build = ("build", folder, "--base-image", engine.base_image)
    image = run_slimfn(*build).stdout.strip()
    assert image == f"{name}:0.0.1"
    agent = serve()
    app = agent.api("POST", "apps", {"name": "default"})
    fn = agent.api("POST", "fns", {"app_id": app["id"], "name": name, "image": image})
    held = agent.hold(name, "/tmp/gate")
    [old] = engine.containers(name)

    write_function(folder, saying("new"))
    run_slimfn(*build).check_returncode()
    agent.api("PUT", f"fns/{fn['id']}", {"image": image})
    assert agent.call(name).text == "new"
    old.exec_run(["touch", "/tmp/gate"])
    assert held.result().json()["path"] == "/"


def test_a_folders_own_dockerfile_wins(serve, engine, tmp_path):
    name = unique("own")
    dockerfile = f'FROM {engine.base_image}\nCOPY func.js /\nENTRYPOINT ["node", "/func.js"]'
    files = {"Dockerfile": dockerfile, "func.js": (EXAMPLES / "node" / "func.js").read_text()}
    agent = serve()
    agent.cli("deploy", write_function(tmp_path / name, saying("python"), files=files))
    assert agent.call(name).json()["from"] == "node"


def test_with_no_engine_a_folder_that_runs_without_its_dockerfile_is_uploaded(serve, tmp_path):
    no_engine = {"DOCKER_HOST": "unix:///nonexistent"}
    agent, folder = serve(), write_function(tmp_path / "f", saying("plain"), files={"Dockerfile": "FROM x"})
    assert "without its Dockerfile" in agent.cli("deploy", folder, env=no_engine).stderr
    assert agent.call("f").text == "plain"


def test_a_failed_build_shows_why_and_deploys_nothing(serve, engine, tmp_path):
    write_function(tmp_path / "a")
    write_function(
        tmp_path / "b", files={"Dockerfile": f"FROM {engine.base_image}\nRUN echo oh $((1+1)); false"}
    )
    agent = serve()
    assert "oh 2" in agent.cli("deploy", tmp_path, fails=True).stderr
    assert agent.api("GET", "functions") == {"items": []}


def test_a_deploy_removes_what_the_last_declared_and_keeps_the_rest(serve, tmp_path):
    agent = serve()
    folder = write_function(tmp_path / "f", config={"OLD": "1"}, timeout=5, triggers=[{"source": "/old"}])
    agent.cli("deploy", folder)
    fn_id = agent.api("GET", "functions/f")["id"]
    agent.api("PUT", f"fns/{fn_id}", {"config": {"PASSWORD": "set apart"}})
    assert agent.call("f?act=environment").json()["PASSWORD"] == "set apart"
    agent.cli("deploy", write_function(folder, config={"NEW": "2"}))
    fn = agent.api("GET", f"fns/{fn_id}")
    assert (fn["config"], fn["timeout"]) == ({"PASSWORD": "set apart", "NEW": "2"}, 30)
    assert agent.http.get("/t/default/old").status_code == 404


def test_what_was_deployed_survives_a_kill_and_the_plain_name_stays(serve, tmp_path):
    served = write_function(tmp_path / "served" / "twin", saying("served"))
    first = serve(served, data_dir=tmp_path / "data")
    first.cli("deploy", write_function(tmp_path / "twin", saying("deployed")), "--app", "a")
    first.cli(
        "deploy", write_function(tmp_path / "solo", saying("z"), triggers=[{"source": "/s"}]), "--app", "z"
    )
    first.cli("deploy", write_function(tmp_path / "solo", saying("b")), "--app", "b")
    [before] = first.api("GET", "apps?name=z")["items"]
    first.process.kill()
    first.wait_for_exit()

    second = serve(served, data_dir=tmp_path / "data")
    answers = [second.call(name).text for name in ("twin", "twin.a", "solo", "solo.b")]
    assert answers == ["served", "deployed", "z", "b"]
    assert second.http.get("/t/z/s").text == "z"
    assert second.api("GET", "apps?name=z")["items"] == [before]


def test_a_data_folder_that_cannot_be_used_is_refused_and_left_alone(serve, tmp_path):
    def refusal():
        result = run_slimfn("serve", "--port", 0, "--data-dir", tmp_path)
        [line] = result.stderr.splitlines()
        return line

    agent = serve(data_dir=tmp_path)
    assert "another agent is using" in refusal()
    agent.cli("list")
    agent.process.terminate()
    agent.wait_for_exit()

    database = tmp_path / "slimfn.db"
    with closing(sqlite3.connect(database)) as connection:
        connection.execute("PRAGMA user_version = 999")
    before = database.read_bytes()
    assert "newer slimfn" in refusal()
    assert database.read_bytes() == before
    database.write_text("not a database, " * 100)
    assert "cannot open the database" in refusal()
