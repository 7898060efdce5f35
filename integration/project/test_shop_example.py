"""examples/shop, as its README has it: served, tested, deployed and rolled back."""

import shutil
import subprocess
import sys

import pytest

from integration.harness import EXAMPLES
from integration.harness.peers import wheels


@pytest.fixture
def shop(tmp_path):
    folder = shutil.copytree(EXAMPLES / "shop", tmp_path / "shop")
    shutil.copytree(wheels("itsdangerous"), folder / ".pip_cache")  # the engine has no network
    return folder


def order_tea(agent):
    """Returns the receipt."""
    placed = agent.http.post("/t/shop/orders", json={"items": {"tea": 2}})
    assert agent.http.get(placed.url.join(placed.headers["Location"])).json()["items"] == {"tea": 2}
    assert agent.call("receipt.shop").status_code == 404
    return agent.wait_for_call(placed.json()["receipt"])["result"]


def test_its_own_tests_pass_at_its_root(shop):
    result = subprocess.run(
        [sys.executable, "-P", "-m", "pytest", "-q"], cwd=shop, capture_output=True, text=True
    )
    assert "4 passed in" in result.stdout, result.stdout


def test_served(serve, shop):
    shutil.copy(shop / ".env.example", shop / ".env")
    agent = serve(shop, "--watch")
    assert agent.http.get("/t/shop/products").json()["tea"]["price"] == "4.50"
    assert order_tea(agent) == "2 x Green tea\nTotal: 9.00 EUR"
    assert agent.call("report.shop", headers=agent.signed_in).json() == ["Teapot"]
    assert (len(agent.lines("installing")), agent.lines("warning")) == (1, [])


def test_deployed_and_rolled_back(request, serve, runtime, shop):
    if runtime:  # so that containers can call the agent
        request.getfixturevalue("beside_engine")
    agent = serve(*runtime)
    agent.cli("secret", "set", "SIGNING_KEY", "--app", "shop", input="for the test")
    assert "warning:" not in agent.cli("deploy", ".", cwd=shop).stderr
    assert "0 3 * * *" in agent.api("GET", "functions/report")["triggers"]["nightly"]
    products = shop / "lib" / "products.py"
    products.write_text(products.read_text().replace("4.50", "450"))
    agent.cli("deploy", ".", cwd=shop)
    assert order_tea(agent).endswith("900 EUR")
    for name in "api", "receipt":
        agent.cli("rollback", name, "--app", "shop")
    assert order_tea(agent).endswith("9.00 EUR")
