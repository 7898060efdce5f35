"""Secrets that the agent stores, and those in a served folder's .env."""

import gzip
import json

import pytest

from integration.harness import Agent, run_slimfn, unique, wait_until, write_function
from integration.harness.traffic import traffic

KEY = """
    import os, fdk
    assert os.environ["KEY"] != "bad"
    main = fdk.function(lambda request: os.environ["KEY"])
"""
FILES = "import os, fdk\nmain = fdk.function(lambda request: sorted(os.listdir()))"


def stop(agent):
    agent.process.terminate()
    agent.wait_for_exit()


def test_a_secret_is_needed_set_and_replaced_with_no_failed_call(serve, runtime, tmp_path):
    agent, name = serve(*runtime), unique("pay")
    folder = write_function(
        tmp_path / name, KEY, secrets=["KEY"], max_replicas=2, files={".env": "KEY=local"}
    )
    assert "the secret KEY is not set" in agent.cli("deploy", folder, fails=True).stderr
    agent.cli("secret", "set", "KEY", input="sk_first\n")
    with traffic(name, agent) as answers:
        wait_until(lambda: answers, "a call")
        assert "AssertionError" in agent.cli("secret", "set", "KEY", input="bad", fails=True).stderr
        agent.cli("secret", "set", "KEY", input="sk_$second 'é'\n\n")
        assert agent.call(name).text == "sk_$second 'é'\n"
    assert answers.keys() <= {"sk_first", "sk_$second 'é'\n"}

    [listed] = json.loads(agent.cli("secret", "list", "--json").stdout)
    assert (listed["name"], listed["app"], listed["used_by"]) == ("KEY", None, [name])
    fn_id = agent.api("GET", f"functions/{name}")["id"]
    paths = "secrets", "apps", "logs", "functions", f"fns/{fn_id}", f"functions/{name}/revisions"
    shown = [agent.http.get(f"/v2/{path}", headers=agent.signed_in).raise_for_status().text for path in paths]
    assert "sk_" not in agent.output + "".join(shown)

    assert f"no new replica of {name}" in agent.cli("secret", "delete", "KEY").stderr
    assert "the secret KEY is not set" in agent.cli("deploy", folder, fails=True).stderr
    assert agent.call(name).status_code == 200


def test_an_apps_own_secret_wins_and_reaches_no_other_app(serve, tmp_path):
    agent = serve()
    agent.cli("secret", "set", "KEY", "--app", "shop", input="own")
    write_function(tmp_path / "shop" / "a", KEY)
    (tmp_path / "shop" / "app.yaml").write_text("name: shop\nsecrets: [KEY]")
    agent.cli("deploy", tmp_path / "shop")
    agent.cli("deploy", write_function(tmp_path / "b", KEY, secrets=["KEY"]), fails=True)
    agent.cli("secret", "set", "KEY", input="common")
    assert [agent.call(name).text for name in "ab"] == ["own", "common"]
    assert "now goes to a.shop" in agent.cli("secret", "delete", "KEY", "--app", "shop").stdout
    assert agent.call("a").text == "common"
    assert "Give no --app" in agent.cli("secret", "delete", "KEY", "--app", "shop", fails=True).stderr


def test_no_order_of_deleting_and_setting_secrets_stops_a_running_function(serve, tmp_path):
    agent, folder = serve(), write_function(tmp_path / "f", KEY, secrets=["KEY", "OTHER"], max_replicas=1)
    assert "the secrets KEY, OTHER are not set" in agent.cli("deploy", folder, fails=True).stderr
    for arguments, value in (["KEY", "--app", "default"], "own"), (["KEY"], "bad"), (["OTHER"], "1"):
        agent.cli("secret", "set", *arguments, input=value)
    with traffic("f", agent):
        assert agent.call("f").text == "own"
        assert (
            "Nothing is deleted"
            in agent.cli("secret", "delete", "KEY", "--app", "default", fails=True).stderr
        )
        for arguments in ["OTHER"], ["KEY"], ["KEY", "--app", "default"]:
            agent.cli("secret", "delete", *arguments)
        for name in "KEY", "OTHER":
            agent.cli("secret", "set", name, input="new")
        assert agent.call("f").text == "new"


@pytest.mark.parametrize(
    ("arguments", "value", "named"),
    [
        (["KEY", "hunter2"], b"", "stdin or a prompt"),
        (["KEY=hunter2"], b"", "stdin or a prompt"),
        (["KEY", "--value=hunter2"], b"", "stdin or a prompt"),
        (["KEY"], b"\n", "empty"),
        (["KEY"], b"hunter2\xff", "UTF-8"),
        (["KEY"], b"hunter2\0", "only text"),
        (["KEY"], b"hunter2" * 10_000, "65536 bytes"),
        (["A B"], b"hunter2", "may hold only"),
    ],
    ids=range(8),
)
def test_a_bad_secret_is_refused_and_not_repeated(idle_agent, arguments, value, named):
    message = idle_agent.cli("secret", "set", *arguments, input=value, fails=True).stderr.decode()
    assert (named in message, "hunter2" in message) == (True, False)
    assert idle_agent.api("GET", "secrets") == {"items": []}


@pytest.fixture(scope="module")
def idle_agent():
    with Agent() as agent:
        yield agent


def test_env_files_supply_the_declared_names_and_no_others(serve, tmp_path):
    def variables():
        found = agent.call("probe?act=environment").json()
        return [found.get(name) for name in "ABCD"]

    (tmp_path / "app.yaml").write_text("secrets: [A, B]")
    (tmp_path / ".env").write_bytes(
        b"\xef\xbb\xbf# keys\r\nexport A='app $HOME'\r\nB=app\r\nD=undeclared\r\n"
    )
    write_function(tmp_path / "probe", secrets=["C"], files={".env": 'B="own # one"'})
    agent = serve(tmp_path, "--watch")
    agent.cli("secret", "set", "C", input="stored")
    assert variables() == ["app $HOME", "own # one", "stored", None]
    (tmp_path / ".env").write_text("A=edited\nC=local")
    wait_until(lambda: variables() == ["edited", "own # one", "local", None], "the edit")
    (tmp_path / ".env").write_text("A=1\nC='hunter2")
    agent.wait_for_line(".env:2: is not a line like NAME=value")
    assert "hunter2" not in agent.output


def test_with_a_key_no_value_is_on_disk_and_a_wrong_key_stops_only_its_users(serve, tmp_path):
    data, key = tmp_path / "data", tmp_path / "key"
    agent = serve(data_dir=data)
    agent.cli("secret", "set", "KEY", input="sk_early")
    agent.cli("deploy", write_function(tmp_path / "f", KEY, secrets=["KEY"]), write_function(tmp_path / "g"))
    stop(agent)

    agent = serve("--secret-key-file", key, data_dir=data)
    agent.cli("secret", "set", "OTHER", input="sk_late")
    assert (agent.call("f").text, key.stat().st_mode & 0o777) == ("sk_early", 0o600)
    agent.cli("backup", tmp_path / "backup")
    stop(agent)
    assert b"sk_early" not in gzip.decompress((tmp_path / "backup").read_bytes())
    stored = b"".join(path.read_bytes() for path in data.glob("slimfn.db*"))
    assert (b"sk_early" in stored, b"sk_late" in stored) == (False, False)

    run_slimfn("restore", tmp_path / "backup", "--data-dir", tmp_path / "restored", check=True)
    assert serve("--secret-key-file", key, data_dir=tmp_path / "restored").call("f").text == "sk_early"
    agent = serve("--secret-key-file", tmp_path / "another", data_dir=data)
    assert [agent.call(name).status_code for name in "fg"] == [502, 200]
    agent.wait_for_line("the secret KEY cannot be decrypted")


def test_a_new_value_reaches_every_agent(serve, postgres, tmp_path):
    options = (
        "--db",
        url := postgres.new_database(),
        "--peer-port",
        0,
        "--secret-key-file",
        tmp_path / "key",
    )
    agents = serve(*options), serve(*options)
    agents[0].cli("secret", "set", "KEY", input="sk_one")
    agents[1].cli("deploy", write_function(tmp_path / "f", KEY, secrets=["KEY"], max_replicas=1))
    with traffic("f", *agents):
        agents[0].cli("secret", "set", "KEY", input="sk_two")
        assert [agent.call("f").text for agent in agents] == ["sk_two", "sk_two"]
    assert "sk_two" not in str(postgres.query(url, "SELECT document FROM secrets"))


def test_a_named_file_is_not_shipped_and_other_keys_are_warned_of(serve, runtime, tmp_path):
    pem = "-----BEGIN PRIVATE KEY-----\n" + "A" * 64
    files = {
        "token.txt": "t",
        "signing.pem": pem,
        "public.pem": "-----BEGIN CERTIFICATE-----",
        "prod.env": "",
    }
    folder = write_function(
        tmp_path / unique("f"), FILES, files=files, secrets={"TOKEN": {"file": "token.txt"}}
    )
    agent, size = serve(*runtime), sum(path.stat().st_size for path in folder.iterdir()) - 1
    said = agent.cli("deploy", folder).stderr
    assert "a secret: prod.env, signing.pem. " in said
    assert f" 5 files, {size} bytes" in said
    assert "token.txt" not in agent.call(folder.name).json()
