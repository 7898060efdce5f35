"""Finding functions by name, trigger and id, and the routes that describe the agent."""

from importlib.metadata import version

import pytest

from integration.harness import PROBE, Agent, write_function


@pytest.fixture(scope="module")
def agent(tmp_path_factory):
    shop = tmp_path_factory.mktemp("shop")
    (shop / "app.yaml").write_text("name: shop\n")
    write_function(
        shop / "folder", name="cart", triggers=[{"name": "t", "type": "http", "source": "/basket"}]
    )
    write_function(shop / "sleeper")
    single = tmp_path_factory.mktemp("loose") / "single.py"
    single.write_text(PROBE)
    with Agent(shop, single) as agent:
        yield agent


@pytest.mark.parametrize(("path", "text"), [("/health", "OK"), ("/ready", "READY")])
def test_probes(agent, path, text):
    response = agent.http.get(path)
    assert (response.status_code, response.text) == (200, text)


def test_version(agent):
    assert agent.http.get("/version").json()["version"] == version("slimfn")


def test_every_name_of_a_function_reaches_the_same_replica(agent):
    paths = ["/function/cart", "/function/cart.shop", "/t/shop/basket", agent.invoke_path("cart")]
    assert len({agent.http.post(path).json()["pid"] for path in paths}) == 1


def test_a_single_file_is_a_function_of_the_default_app(agent):
    assert agent.call("single.default", content="hi").json()["body"] == "hi"


def test_urls_are_printed_at_start(agent):
    for path in ("/function/cart", "/t/shop/basket", "/function/single", agent.invoke_path("cart")):
        agent.wait_for_line(agent.url + path)


@pytest.mark.parametrize(
    "path",
    [
        "/nowhere",
        "/function/folder",
        "/function/cart.default",
        "/t/default/basket",
        "/t/shop/nothing",
        "/invoke/01NOTHING",
    ],
)
def test_what_does_not_exist_is_404(agent, path):
    response = agent.http.post(path)
    assert response.status_code == 404
    assert response.json()["message"]


def test_status_follows_a_function_from_zero(agent):
    asleep = {
        "Name": "sleeper",
        "NumberReady": 0,
        "NumberRequested": 0,
        "PodType": "Deployment",
        "Visibility": "Public",
    }
    assert asleep in agent.http.get("/status-functions").json()
    agent.call("sleeper")
    awake = {**asleep, "NumberReady": 1, "NumberRequested": 1}
    assert agent.http.get("/status-function/sleeper").json() == awake
    assert agent.http.get("/status-function/nothing").status_code == 404


def test_invoke_answers_200_whatever_the_handler_chose(agent):
    response = agent.http.post(f"{agent.invoke_path('cart')}?act=reply", json={"body": "made", "status": 201})
    assert (response.status_code, response.text) == (200, "made")


def test_ids_stay_the_same_from_run_to_run(serve, tmp_path):
    folder = write_function(tmp_path / "probe")
    assert serve(folder).invoke_path("probe") == serve(folder).invoke_path("probe")
