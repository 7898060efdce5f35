"""What a function finds around it."""

import pytest

from integration.harness import Agent, write_function


@pytest.fixture(scope="module")
def agent(runtime, tmp_path_factory):
    app = tmp_path_factory.mktemp("app")
    (app / "app.yaml").write_text("name: shop\nconfig: {FROM_APP: app, BOTH: app}\n")
    config = {"BOTH": "function", "Odd_Value": "a=b 'c' $d", "FN_MEMORY": "1"}
    write_function(app / "probe", memory=192, tmpfs_size=24, config=config)
    write_function(app / "plain", files={"notes.txt": "beside the code"})
    with Agent(app, *runtime, env={"AGENTS_OWN": "secret"}) as agent:
        yield agent


@pytest.fixture(scope="module")
def environment(agent):
    return agent.call("probe?act=environment").json()


def test_the_contracts_variables_are_set(agent, environment):
    expected = {
        "FN_FN_ID": agent.invoke_path("probe").removeprefix("/invoke/"),
        "FN_NAME": "probe",
        "FN_FN_NAME": "probe",
        "FN_APP_NAME": "shop",
        "FN_FORMAT": "http-stream",
        "FN_TYPE": "sync",
        "FN_MEMORY": "192",
        "FN_TMPSIZE": "24",
    }
    assert {name: environment.get(name) for name in expected} == expected
    assert environment["FN_APP_ID"]
    assert environment["FN_LISTENER"].startswith("unix:/")


def test_config_arrives_as_written_and_the_functions_wins(environment):
    assert environment["FROM_APP"] == "app"
    assert environment["BOTH"] == "function"
    assert environment["Odd_Value"] == "a=b 'c' $d"


def test_the_agents_own_environment_stays_behind(environment):
    assert {"AGENTS_OWN", "DOCKER_HOST"} & environment.keys() == set()


def test_tmp_size_defaults_to_memory(agent):
    environment = agent.call("plain?act=environment").json()
    assert (environment["FN_MEMORY"], environment["FN_TMPSIZE"]) == ("128", "128")


def test_a_function_runs_in_its_own_folder(agent):
    assert agent.call("plain?act=read&path=notes.txt").text == "beside the code"
