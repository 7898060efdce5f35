"""Functions built on Fn's own FDKs, from PyPI and npm, run under this agent unchanged."""

import shutil
import sys

import pytest

from integration.harness import Agent, peers, require_command, write_function
from integration.harness.waiting import wait_until

PYTHON_FDK = "fdk==0.1.128"
NODE_FDK = "@fnproject/fdk@0.0.76"

FUNC_PY = """
    import json
    from fdk import response

    def handler(ctx, data):
        body = data.getvalue().decode()
        if body == "fail":
            raise ValueError("asked to")
        print("handling", body, flush=True)
        seen = {
            "body": body,
            "call_id": ctx.CallID(),
            "colour": ctx.Config()["COLOUR"],
            "method": ctx.Method(),
            "url": ctx.RequestURL(),
            "question": ctx.HTTPHeaders().get("question"),
        }
        headers = {"Content-Type": "application/json", "Answer": "42"}
        return response.Response(ctx, json.dumps(seen), headers, status_code=201)
"""

FUNC_JS = """
    require("@fnproject/fdk").handle((body, ctx) => {
      if (body === "fail") throw new Error("asked to");
      console.log("handling", body);
      const http = ctx.httpGateway;
      http.statusCode = 201;
      http.setResponseHeader("Answer", "42");
      return {
        body,
        call_id: ctx.callID,
        colour: ctx.config.COLOUR,
        method: http.method,
        url: http.requestURL,
        question: http.getHeader("Question"),
      };
    }, { inputMode: "string" });
"""

CONFIG = {"COLOUR": "green"}


def python_process(folder, _):
    packages = peers.python_package(PYTHON_FDK)
    command = [sys.executable, "-S", str(packages / "bin" / "fdk"), "func.py", "handler"]
    write_function(folder, FUNC_PY, command=command, config={**CONFIG, "PYTHONPATH": str(packages)})


def node_process(folder, _):
    write_function(
        folder, None, files={"func.js": FUNC_JS}, command=[require_command("node"), "func.js"], config=CONFIG
    )
    shutil.copytree(peers.node_package(NODE_FDK), folder / "node_modules")


def python_image(folder, engine):
    """Laid out as `fn build` does it."""
    version = engine.client.containers.run(engine.base_image, ["python3", "--version"], remove=True)
    python = version.decode().split()[1].rpartition(".")[0]
    context = write_function(folder.with_name("context"), FUNC_PY)
    shutil.copytree(peers.python_package(PYTHON_FDK, python), context / "python")
    image = engine.build(
        context,
        "COPY python /python",
        "COPY func.py /function/",
        "ENV PYTHONPATH=/function:/python",
        'ENTRYPOINT ["python3", "/python/bin/fdk", "/function/func.py", "handler"]',
    )
    write_function(folder, None, image=image, config=CONFIG, memory=256)


def node_image(folder, engine):
    context = write_function(folder.with_name("context"), None, files={"func.js": FUNC_JS})
    shutil.copytree(peers.node_package(NODE_FDK), context / "node_modules")
    image = engine.build(context, "COPY . /function", 'ENTRYPOINT ["node", "/function/func.js"]')
    write_function(folder, None, image=image, config=CONFIG)


@pytest.fixture(
    scope="module",
    params=[python_process, python_image, node_process, node_image],
    ids=lambda write: write.__name__,
)
def write_peer(request):
    return request.param


@pytest.fixture(scope="module")
def agent(write_peer, request, tmp_path_factory):
    folder = tmp_path_factory.mktemp("peer") / "peer"
    write_peer(
        folder, request.getfixturevalue("engine") if write_peer in (python_image, node_image) else None
    )
    with Agent(folder) as agent:
        yield agent


def test_an_http_request_and_its_response(agent):
    response = agent.call("peer/a?b=c", "PUT", headers={"Question": "why"}, content="hello")
    assert response.status_code == 201
    assert response.headers["Answer"] == "42"
    assert response.headers["Content-Type"] == "application/json"
    assert response.json() == {
        "body": "hello",
        "call_id": response.headers["Fn-Call-Id"],
        "colour": "green",
        "method": "PUT",
        "url": f"{agent.url}/function/peer/a?b=c",
        "question": "why",
    }


def test_invoke_reaches_the_official_fdk(agent, write_peer):
    response = agent.http.post(agent.invoke_path("peer"), content="hello")
    assert (response.status_code, response.json()["body"]) == (200, "hello")
    official = "fdk-python/0.1.128" if write_peer in (python_process, python_image) else "fdk-node/0.0.76"
    assert response.headers["Fn-Fdk-Version"].startswith(official)


def test_a_chunked_request(agent):
    assert agent.call("peer", content=iter([b"one ", b"two"])).json()["body"] == "one two"


def test_its_output_is_logged(agent):
    agent.call("peer", content="a line for the log")
    agent.wait_for_line("peer", "handling a line for the log")


def test_a_failure_is_502_and_the_next_call_is_fine(agent):
    response = agent.call("peer", content="fail")
    assert response.status_code == 502
    assert "asked to" not in response.json()["message"]
    assert agent.call("peer", content="again").status_code == 201


TASKS_PY = """
    import asyncio, pathlib

    async def later(path):
        await asyncio.sleep(0.05)
        path.touch()

    def handler(ctx, data=None):
        folder = pathlib.Path(data.getvalue().decode())
        asyncio.ensure_future(later(folder / "future"))
        asyncio.create_task(later(folder / "task"))
        asyncio.get_event_loop().create_task(later(folder / "loop"))
        return f"{len(list(folder.iterdir()))} done"
"""


@pytest.mark.parametrize("package", ["official", "ours"])
def test_a_sync_handlers_tasks_run_after_it_under_both_packages(package, tmp_path):
    options = {}
    if package == "official":
        packages = peers.python_package(PYTHON_FDK)
        command = [sys.executable, "-S", str(packages / "bin" / "fdk"), "func.py", "handler"]
        options = {"command": command, "config": {"PYTHONPATH": str(packages)}}
    (done := tmp_path / "done").mkdir()
    with Agent(write_function(tmp_path / "tasks", TASKS_PY, **options)) as agent:
        response = agent.call("tasks", content=str(done))
        assert (response.status_code, response.text) == (200, "0 done")
        wait_until(lambda: len(list(done.iterdir())) == 3, "the three tasks")
