"""A function's history, going back in it, and what is removed with its revisions."""

import json

from integration.harness import bearer, run_slimfn, unique, wait_until, write_function
from integration.harness.peers import wheels
from integration.harness.traffic import saying

CONFIG = "import fdk\nmain = fdk.function(lambda request: request.config.get('A', 'unset'))"


def test_each_change_is_a_revision_that_says_who_made_it_and_what_changed(serve, tmp_path):
    agent, folder = serve(), write_function(tmp_path / "f", saying("one"))
    agent.cli("deploy", folder)
    agent.cli("deploy", folder)
    write_function(
        folder, saying("two"), memory=256, max_replicas=2, triggers=[{"name": "web", "source": "/w"}]
    )
    agent.cli("deploy", folder, "--token", agent.make_token("ci", "admin"))
    agent.api("PUT", f"fns/{agent.api('GET', 'functions/f')['id']}", {"config": {"PASSWORD": "hunter2"}})

    listed = json.loads(
        agent.cli("history", "f", "--json", "--token", agent.make_token("viewer", "read")).stdout
    )
    assert [(each["revision"], each["current"], each["token"], each["changes"]) for each in listed] == [
        (3, True, "main", ["config PASSWORD"]),
        (2, False, "ci", ["code", "memory 128 -> 256", "max_replicas", "trigger web"]),
        (1, False, "main", ["created"]),
    ]
    assert "hunter2" not in str(listed)
    assert "3 (current)" in agent.cli("history", "f").stdout
    reader = bearer(agent.make_token("reader", "read"))
    assert agent.http.post("/v2/functions/f/rollback", json={}, headers=reader).status_code == 403

    assert agent.cli("rollback", "f", "--to", 1).stdout == "f is at revision 1.\n"
    shown = json.loads(agent.cli("inspect", "f", "--json").stdout)
    assert (shown["revision"], shown["memory"], shown["config"], shown["triggers"]) == (1, 128, {}, {})
    assert "none to go back to" in agent.cli("rollback", "f", fails=True).stderr
    assert "These are: 1, 2, 3" in agent.cli("rollback", "f", "--to", 9, fails=True).stderr


def test_a_rollback_passes_over_a_revision_that_was_rolled_back(serve, tmp_path):
    agent = serve("--keep-revisions", 2)
    for word in "good", "bad", None, "worse", None:
        agent.cli(*(("deploy", write_function(tmp_path / "f", saying(word))) if word else ("rollback", "f")))
    assert (agent.call("f").text, [each["revision"] for each in agent.history("f")]) == ("good", [1, 3])


def test_a_rollback_brings_back_the_apps_settings_for_that_function_alone(serve, tmp_path):
    def deploy(value):
        (tmp_path / "app.yaml").write_text(f"name: shop\nconfig: {{A: {value}}}")
        agent.cli("deploy", *(write_function(tmp_path / name, CONFIG) for name in "ab"))

    agent = serve()
    deploy("old")
    deploy("new")
    assert agent.history("a")[-1]["changes"] == ["the app's config A"]
    assert "the app's settings of revision 1" in agent.cli("rollback", "a").stderr
    assert [agent.call(name).text for name in "ab"] == ["old", "new"]
    agent.api("PUT", f"apps/{agent.api('GET', 'apps')['items'][0]['id']}", {"config": {"A": "newer"}})
    assert [agent.call(name).text for name in "ab"] == ["newer", "newer"]


def test_a_rollback_does_not_open_a_function_that_its_app_has_closed(serve, tmp_path):
    agent, folder = serve(), write_function(tmp_path / "f")
    for visibility in "Public", "Private":
        (tmp_path / "app.yaml").write_text(f"annotations: {{SlimFaas/DefaultVisibility: {visibility}}}")
        agent.cli("deploy", folder)
    agent.cli("rollback", "f")
    assert agent.call("f").status_code == 404
    assert "The token main has rolled back to revision 1" in agent.cli("history", "f").stdout


def test_logs_and_dead_letters_name_the_revision(serve, tmp_path):
    agent, folder = serve(), write_function(tmp_path / "f", saying("one"))
    agent.cli("deploy", folder)
    code = (
        "import fdk\n@fdk.function\ndef f(request):\n    print('refusing')\n    return fdk.Response('', 400)"
    )
    agent.cli("deploy", write_function(folder, code))
    letter = agent.wait_for_call(call_id := agent.enqueue("f"), "dead")
    assert (letter["revision"], letter["tries"][0]["revision"]) == (2, 2)
    agent.wait_for_line(f"rev 2 [f {call_id}] refusing")
    assert f"rev 2 [f {call_id}] refusing" in agent.cli("logs", "--call", call_id).stdout


def test_a_served_function_has_no_revisions(serve, tmp_path):
    agent = serve(write_function(tmp_path / "f"))
    assert "served from a folder" in agent.cli("rollback", "f", fails=True).stderr


def test_uploads_and_virtualenvs_go_with_their_last_revision_and_its_calls(serve, tmp_path, gate):
    def counts():
        return [
            len(list((agent.data_dir / name).glob("?" * size)))
            for name, size in (("uploads", 32), ("virtualenvs", 16))
        ]

    agent, folder, found = serve("--keep-revisions", 2), tmp_path / "probe", wheels("six")
    for requirement in "six", "six>1", "six>1.1":
        agent.cli(
            "deploy",
            write_function(folder, files={"requirements.txt": f"--no-index\n-f {found}\n{requirement}"}),
        )
    wait_until(lambda: counts() == [2, 2], "the first revision's to go")
    assert "installing" not in agent.cli("rollback", "probe").stderr

    held = agent.hold("probe", gate)
    agent.cli("delete", "probe")
    wait_until(lambda: counts() == [1, 1], "all to go but the running call's")
    gate.touch()
    assert held.result().status_code == 200
    wait_until(lambda: counts() == [0, 0], "the rest to go")


def test_a_build_changes_nothing_that_is_deployed_and_only_our_images_go(serve, engine, tmp_path):
    def ours():
        return set(engine.client.api.images(repository, quiet=True))  # `images.list` races with removals

    name, options = unique("hello"), (*engine.serve_options, "--keep-revisions", 2)
    agent = serve(*options, data_dir=tmp_path / "data")
    repository = agent.api("GET", "agent")["image_repository"]
    for word in "one", "two", "three":
        agent.cli("deploy", write_function(tmp_path / name, saying(word + name)))
    wait_until(lambda: ours() == {each["code"] for each in agent.history(name)}, "the first image to go")
    agent.cli("deploy", write_function(tmp_path / name, "import " + name.replace("-", "_")), fails=True)
    deployed = ours()
    assert len(deployed) == 3

    folder = write_function(tmp_path / name, saying("only built"))
    built = run_slimfn("build", folder, "--base-image", engine.base_image, check=True).stdout.strip()
    agent.process.terminate()
    agent.wait_for_exit()
    agent = serve(*options, data_dir=tmp_path / "data")
    assert agent.call(name).text == "three" + name
    agent.api("POST", "deployments", {"name": "other", "image": built})
    for each in name, "other":
        agent.cli("delete", each)
    wait_until(lambda: not ours(), "our images to go")
    assert not deployed & set(engine.client.api.images(all=True, quiet=True))
    engine.client.images.remove(built)  # which fails if it is gone


def test_a_revision_keeps_to_its_image_when_the_tag_moves(serve, engine, tmp_path):
    def build(word):
        run_slimfn(
            "build",
            write_function(tmp_path / name, saying(word)),
            "--base-image",
            engine.base_image,
            check=True,
        )

    name, agent = unique("tagged"), serve(data_dir=tmp_path / "data")
    fn_id = agent.api("POST", "deployments", {"name": name, "image": f"{name}:0.0.1"})["id"]
    build("first")  # after the function was stored
    wait_until(lambda: agent.call(name).text == "first", "the image to be found")
    wait_until(lambda: agent.history(name)[0]["code"].startswith("sha256:"), "its id to be stored")
    build("second")
    agent.process.kill()
    agent.wait_for_exit()

    agent = serve(data_dir=tmp_path / "data")
    agent.api(
        "PUT", f"fns/{fn_id}", agent.api("GET", f"fns/{fn_id}") | {"config": {"A": "1"}}
    )  # as `fn config`
    assert agent.call(name).text == "first"
    agent.api("PUT", f"fns/{fn_id}", {"image": f"{name}:0.0.1"})
    assert agent.call(name).text == "second"
    agent.cli("rollback", name)
    agent.api("PUT", f"fns/{fn_id}", agent.api("GET", f"fns/{fn_id}"))
    assert agent.call(name).text == "first"
