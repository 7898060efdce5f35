"""Each example does what it says, as a process and as a container."""

import gzip
import shlex
import shutil
import subprocess

import pytest

from integration.harness import EXAMPLES, Agent, require_command


@pytest.fixture(scope="module")
def agent(runtime, request, tmp_path_factory):
    tested_apart = shutil.ignore_patterns("shop")
    examples = shutil.copytree(EXAMPLES, tmp_path_factory.mktemp("copy") / "examples", ignore=tested_apart)
    if runtime:  # the usual Node image would have to be pulled
        with (examples / "node" / "func.yaml").open("a") as func_yaml:
            func_yaml.write(f"run_image: {request.getfixturevalue('engine').base_image}\n")
    with Agent(examples, *runtime) as agent:
        yield agent


def curl(line):
    _, *arguments = shlex.split(line)
    command = [require_command("curl"), "--fail", "--silent", "--noproxy", "*", *arguments]
    return subprocess.run(command, capture_output=True, check=True).stdout


def test_every_example_is_served(agent):
    served = {function["Name"] for function in agent.http.get("/status-functions").json()}
    assert served == {folder.name for folder in EXAMPLES.iterdir() if any(folder.glob("func.*"))}


def test_hello(agent):
    response = agent.call("hello?name=Ada", "GET")
    assert response.json() == {"hello": "Ada"}
    assert response.headers["Content-Type"] == "application/json"
    assert agent.http.post(agent.invoke_path("hello")).json() == {"hello": "world"}


def test_the_curl_line_that_the_agent_prints_answers(agent):
    line = agent.wait_for_line("curl ", agent.url)
    assert curl(line[line.index("curl ") :])


def test_json_api(agent):
    counted = agent.http.post("/t/default/words", json={"text": "to be or not to be"})
    assert counted.json() == {"total": 6, "counts": {"to": 2, "be": 2, "or": 1, "not": 1}}

    for body in ("not JSON", "[]", "{}", '{"text": 1}'):
        assert agent.http.post("/t/default/words", content=body).status_code == 400

    refused = agent.http.get("/t/default/words")
    assert (refused.status_code, refused.headers["Allow"]) == (405, "POST")


def test_binary(agent):
    response = agent.call("binary", content=bytes(range(256)))
    assert response.headers["Content-Type"] == "application/gzip"
    assert gzip.decompress(response.content) == bytes(range(256))


def test_streaming(agent):
    response = agent.call("streaming", "GET")
    assert response.headers["Transfer-Encoding"] == "chunked"
    assert response.text == "3\n2\n1\nlift-off\n"


def test_async(agent):
    assert agent.call("async?item=tea", "GET").json() == {"corner": 9, "supermarket": 14}


def test_official_style(agent):
    response = agent.call("official-style", "PUT", content="quiet please")
    assert response.json() == {"method": "PUT", "shouted": "QUIET PLEASE"}


def test_node(agent, runtime):
    if not runtime:
        require_command("node")
    assert agent.call("node?name=Ada", "GET").json() == {"hello": "Ada", "from": "node"}
    assert agent.http.post(agent.invoke_path("node"), content="x").json() == {
        "hello": "world",
        "from": "node",
    }


def test_orders(serve):
    agent = serve(EXAMPLES / "orders")
    call_id = agent.call("orders", json={"item": "tea"}).json()["follow"].split()[-1]
    assert agent.wait_for_call(call_id)["result"] == '{"packed": "tea"}'
    agent.wait_for_line("heard order-packed", "tea")
    assert agent.call("orders/pack").status_code == 404
