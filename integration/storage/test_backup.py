"""`slimfn backup` and `slimfn restore`."""

import threading
from concurrent.futures import ThreadPoolExecutor

import pytest

from integration.harness import Agent, bearer, run_slimfn, slimfaas, wait_until, write_function


@pytest.fixture(scope="module")
def backup(tmp_path_factory):
    file = tmp_path_factory.mktemp("backup") / "file"
    with Agent() as agent:
        agent.cli("backup", file)
    return file


def test_a_backup_under_traffic_holds_all_that_was_accepted_before_it(serve, tmp_path):
    agent, accepted, done = serve(), {}, threading.Event()
    agent.cli("deploy", write_function(tmp_path / "f", annotations=slimfaas(DefaultVisibility="Private")))
    token = bearer(agent.make_token("acme", "call:f"))

    def send(caller):
        while not done.wait(0.02):
            body = f"{caller}-{len(accepted)} " * (50_000 if len(accepted) % 10 == 0 else 1)
            accepted[agent.enqueue("f?act=echo", content=body, headers=token)] = body

    def deploy():
        for version in range(1000):
            if not done.is_set():
                agent.cli("deploy", write_function(tmp_path / "g", files={"version": str(version)}))

    (file := tmp_path / "backup").write_text("an older one")
    with ThreadPoolExecutor() as pool:
        traffic = [pool.submit(send, 1), pool.submit(send, 2), pool.submit(deploy)]
        try:
            wait_until(lambda: len(accepted) > 50 and agent.call("g").status_code == 200, "the traffic")
            before = dict(accepted)
            agent.cli("backup", file)
        finally:
            done.set()
    assert [each.result() for each in traffic] == [None] * 3
    assert file.stat().st_mode & 0o777 == 0o600

    assert "2 functions" in run_slimfn("restore", file, "--data-dir", tmp_path / "new").stdout
    assert {(tmp_path / "new" / name).stat().st_mode & 0o077 for name in ("", "token", "slimfn.db")} == {0}
    restored = serve(data_dir=tmp_path / "new")
    assert (restored.token, restored.call("g").status_code) == (agent.token, 200)
    for call_id, body in before.items():
        restored.wait_for_call(call_id)
        assert restored.http.get(f"/async-function-result/f/{call_id}", headers=token).text == body
    assert restored.api("GET", "queue/calls")["items"] == []


def test_source_that_was_replaced_before_a_backup_does_not_outlast_the_restore(serve, tmp_path):
    agent = serve("--keep-revisions", 1)
    for version in "12":
        agent.cli("deploy", write_function(tmp_path / "f", files={"version": version}))
    agent.cli("backup", tmp_path / "backup")
    run_slimfn("restore", tmp_path / "backup", "--data-dir", tmp_path / "new")
    restored = serve(data_dir=tmp_path / "new")
    wait_until(lambda: len(list((tmp_path / "new" / "uploads").iterdir())) == 1, "the old source to go")
    assert restored.lines("warning:") == []


def test_restore_refuses_a_folder_that_holds_anything(backup, tmp_path):
    (tmp_path / ".mine").write_text("kept")
    result = run_slimfn("restore", backup, "--data-dir", tmp_path)
    assert (result.returncode, "is not empty" in result.stderr) == (1, True)
    assert [path.name for path in tmp_path.iterdir()] == [".mine"]


@pytest.mark.parametrize(
    "spoil",
    [lambda data: data[:-5], lambda data: data[:-8] + bytes(8), lambda data: b"", lambda data: b"some text"],
    ids=["cut", "checksum", "empty", "text"],
)
def test_a_damaged_backup_is_named_and_leaves_the_folder_empty(backup, tmp_path, spoil):
    (tmp_path / "spoilt").write_bytes(spoil(backup.read_bytes()))
    result = run_slimfn("restore", tmp_path / "spoilt", "--data-dir", tmp_path / "new")
    assert (result.returncode, "is damaged, or is no backup" in result.stderr) == (1, True)
    assert list((tmp_path / "new").iterdir()) == []


def test_a_backup_that_fails_leaves_the_older_one(serve, tmp_path):
    agent = serve()
    (tmp_path / "backup").write_text("an older one")
    reader = agent.make_token("reader", "read")
    assert "scope admin" in agent.cli("backup", tmp_path / "backup", "--token", reader, fails=True).stderr
    assert "cannot write" in agent.cli("backup", tmp_path / "missing" / "backup", fails=True).stderr
    assert [path.read_text() for path in tmp_path.iterdir()] == ["an older one"]
