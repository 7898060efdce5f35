"""The FastAPI and Flask examples, with their own requirements, as processes and as containers."""

import pytest

from integration.harness import EXAMPLES, Agent, peers

FILES = [EXAMPLES / "fastapi" / "shop.py", EXAMPLES / "flask" / "greeter.py"]

pytestmark = pytest.mark.timeout(300)


@pytest.fixture(scope="module")
def agent(runtime, request, tmp_path_factory):
    needs = [line for file in FILES for line in file.with_name("requirements.txt").read_text().split()]
    if runtime:
        engine = request.getfixturevalue("engine")
        runtime = (*runtime[:-1], engine.offline_base(tmp_path_factory.mktemp("base"), *needs))
    offline = {"PIP_NO_INDEX": "1", "PIP_FIND_LINKS": str(peers.wheels(*needs))}
    with Agent(*FILES, *runtime, env=offline) as agent:
        agent.http.timeout = 240  # the first call waits for pip
        yield agent


def test_fastapi(agent):
    assert agent.http.get(agent.call("shop", "GET").json()["tea"]).json() == {"price": 3}
    assert agent.call("shop/items/gravel", "GET").status_code == 404
    assert agent.call("shop/orders", json={"item": "tea", "count": 0}).status_code == 422
    assert agent.call("shop/orders", json={"item": "tea", "count": 2}).json() == {"total": 6}
    agent.wait_for_line("packing 2 tea")
    assert "/function/shop/openapi.json" in agent.call("shop/docs", "GET").text


def test_flask(agent):
    assert 'action="/function/greeter/name"' in agent.call("greeter", "GET").text
    assert "Hello, Ada" in agent.call("greeter/name", data={"name": "Ada"}, follow_redirects=True).text
