"""What a released slimfn has stored opens whole."""

import pytest

from integration.harness import Agent, bearer, slimfaas, unique, wait_until, write_function
from integration.harness.faults import query
from integration.harness.release import FORMATS, released
from integration.harness.traffic import saying

CODE = """
import os, time
import fdk

@fdk.function
def f(request):
    while not os.path.exists(request.query.get("until", "/")):
        time.sleep(0.01)
    return fdk.Response(request.config["COLOUR"] + request.text, int(request.query.get("status", 200)))
"""


@pytest.mark.parametrize("version", FORMATS)
@pytest.mark.parametrize("storage", ["sqlite", "postgres"])
def test_functions_tokens_and_calls_in_every_state_survive(request, serve, tmp_path, gate, version, storage):
    def stored_version():
        if storage == "sqlite":
            return query(data, "PRAGMA user_version")[0][0]
        return postgres.query(options[1], "SELECT MAX(version) FROM schema_versions")[0][0]

    postgres = request.getfixturevalue("postgres") if storage == "postgres" else None
    options = ("--db", postgres.new_database(), "--peer-port", 0) if postgres else ()
    data, release, large = tmp_path / "data", released(version, tmp_path / "release"), "x" * 600_000
    ada, done = ({"Idempotency-Key": key} | bearer("ada") for key in ("waiting", "done"))
    triggers = [{"name": "web", "source": "/web"}, {"name": "yearly", "schedule": "@yearly"}]
    settings = {"config": {"COLOUR": "green"}, "annotations": slimfaas(NumberParallelRequest=1)}
    with Agent(*options, data_dir=data, env=release) as old:
        old.cli("deploy", write_function(tmp_path / "f", CODE, triggers=triggers, **settings), env=release)
        finished = {
            "succeeded": old.enqueue("f", headers=done),
            "dead": old.enqueue("f?status=400"),
            "deferred": old.enqueue("f?status=202"),
        }
        for state, call_id in finished.items():
            old.wait_for_call(call_id, state)
        old.wait_for_call(running := old.enqueue(f"f?until={gate}"), "running")
        spooled, keyed = old.enqueue("f", content=large), old.enqueue("f", content="!", headers=ada)
        token, listed = old.token, [old.api("GET", path) for path in ("apps", "queue")]
        old.process.kill()
    assert stored_version() == version

    agent = serve(*options, data_dir=data)
    assert (stored_version() > version, agent.token, agent.api("GET", "apps")) == (True, token, listed[0])
    assert sum(agent.api("GET", "queue")["items"][0]["calls"].values()) == 6
    for state, call_id in finished.items():
        agent.wait_for_call(call_id, state)
    assert (agent.enqueue("f", content="!", headers=ada), agent.enqueue("f", headers=done)) == (
        keyed,
        finished["succeeded"],
    )
    gate.touch()
    assert [agent.result("f", each).text for each in (running, spooled, keyed)] == [
        "green",
        "green" + large,
        "green!",
    ]
    assert agent.http.post("/async-function/f", content="!", headers=ada | bearer("bob")).status_code == 422
    agent.http.post(f"/async-function-callback/f/{finished['deferred']}/success", content="late")
    assert agent.result("f", finished["deferred"]).text == "late"
    assert agent.http.get("/t/default/web", headers=bearer(agent.make_token("new", "read"))).text == "green"
    assert not agent.lines("error:")

    assert [(each["revision"], each["current"]) for each in agent.history("f")] == [(1, True)]
    agent.cli(
        "deploy",
        write_function(tmp_path / "f", CODE.replace("+ request.text", "* 2"), config={"COLOUR": "red"}),
    )
    assert (agent.call("f").text, agent.http.get("/t/default/web").status_code) == ("redred", 404)
    agent.cli("rollback", "f")
    assert agent.http.get("/t/default/web").text == "green"


@pytest.mark.parametrize("version", FORMATS)
def test_an_image_that_the_release_deployed_is_pinned_to_its_id(serve, engine, tmp_path, version):
    data, release, name = tmp_path / "data", released(version, tmp_path / "release"), unique("old")
    with Agent(*engine.serve_options, data_dir=data, env=release) as old:
        old.cli("deploy", write_function(tmp_path / name, saying("released")), env=release)
    agent, image = serve(*engine.serve_options, data_dir=data), engine.client.images.get(f"{name}:0.0.1")
    wait_until(lambda: [each["code"] for each in agent.history(name)] == [image.id], "its id to be stored")
    agent.cli("deploy", write_function(tmp_path / name, saying("new")))
    agent.cli("rollback", name)
    assert agent.call(name).text == "released"
