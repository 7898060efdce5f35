"""`standby: true` keeps a loaded copy, which counts as no replica."""

import os
import signal
import sys
from pathlib import Path

import pytest

from integration.harness import is_running, slimfaas, unique, wait_until, write_function
from integration.harness.peers import python_package

pytestmark = pytest.mark.skipif(sys.platform != "linux", reason="replicas are forked only on Linux")

CODE = """
import fdk, os, random
{}
loader = os.getpid()
print("loaded by", loader)

@fdk.function
def f(request):
    return os._exit(1) if request.text else [loader, os.getpid(), {}]
"""


def loaders(agent, count):
    return [int(line.split()[-1]) for line in agent.wait_for_lines(count, "loaded by")]


def state(pid):
    return Path(f"/proc/{pid}/stat").read_text().rpartition(") ")[2][0]


def from_standby(agent, loader, name="f"):
    """The answer of a new replica, once that comes from this import."""

    def answer():
        found = agent.call(name).json()
        agent.call(name, content="exit")
        return found if found[0] == loader else None

    return wait_until(answer, "a replica from the standby")


@pytest.mark.parametrize(("seed", "distinct"), [(None, 2), (1, 1)])
def test_one_import_serves_every_replica_though_numpy_has_threads(serve, tmp_path, seed, distinct):
    before = "import numpy\nnumpy.ones((300, 300)) @ numpy.ones((300, 300))\nnumpy.random.rand()\n"
    before += f"ours, theirs = random.Random({seed}), numpy.random.default_rng({seed})\n"
    before += "random.seed(1); numpy.random.seed(1)" if seed else ""
    numbers = "random.random(), numpy.random.rand(), ours.random(), theirs.random()"
    code = CODE.format(before, f"{numbers}, (numpy.ones((300, 300)) @ numpy.ones(300)).sum()")
    config = {"PYTHONPATH": str(python_package("numpy"))}
    agent = serve(write_function(tmp_path / "f", code, standby=True, config=config))
    [template] = loaders(agent, 1)
    assert agent.replicas("f") == 0
    answers = [from_standby(agent, template) for _ in range(2)]
    assert [len(set(column)) for column in zip(*answers, strict=True)] == [1, 2, *[distinct] * 4, 1]
    assert not agent.lines("warning")


@pytest.mark.parametrize(
    ("before", "reason"),
    [
        ("import threading\nthreading.Timer(999, print).start()", "a thread running"),
        ("import socket\npair = socket.socketpair()", "a connection"),
        ("import sqlite3\ndb = sqlite3.connect('db')\ndb.execute('SELECT 1')", "/db open"),
        ("import multiprocessing\nlock = multiprocessing.Lock()", "memory that processes share"),
        ("import tempfile\nfolder = tempfile.TemporaryDirectory(dir='.')", "to clean up"),
        ("import atexit\natexit.register(print)", "to clean up"),
    ],
)
def test_an_import_that_forks_cannot_share_gets_a_spare_replica(serve, tmp_path, before, reason):
    agent = serve(write_function(tmp_path / "f", CODE.format(before, ""), standby=True))
    spare = loaders(agent, 2)[1]
    wait_until(lambda: state(spare) == "T", "the spare to be paused")
    assert (agent.replicas("f"), from_standby(agent, spare)) == (0, [spare, spare])
    loaders(agent, 3)
    assert [reason in line for line in agent.lines("warning: [f] its standby")] == [True]


def test_a_standby_is_the_first_to_give_up_its_memory(serve, tmp_path):
    for name, standby in ("f", True), ("a", False), ("b", False):
        write_function(tmp_path / name, CODE.format("", ""), standby=standby)
    agent = serve(tmp_path, "--max-memory", 256)
    [template] = loaders(agent, 1)
    first = agent.call("a").json()
    assert is_running(template)
    assert (agent.call("b").status_code, agent.call("a").json(), is_running(template)) == (200, first, False)


def test_a_wake_takes_the_memory_of_another_functions_standby_before_its_own(serve, tmp_path):
    for name in "fg":
        write_function(tmp_path / name, CODE.format("", ""), standby=True)
    agent = serve(tmp_path, "--max-memory", 256)
    loaders(agent, 2)
    template = int(agent.lines("[f]", "loaded by")[0].split()[-1])
    assert from_standby(agent, template)[1] != template


def test_a_fork_keeps_the_credential_that_the_import_saw(serve, tmp_path):
    write_function(tmp_path / "f", CODE.format("T = os.environ['SLIMFN_TOKEN']", "T"), standby=True)
    write_function(tmp_path / "private", annotations=slimfaas(DefaultVisibility="Private"))
    agent = serve(tmp_path)
    [template] = loaders(agent, 1)
    from_standby(agent, template)
    credential = wait_until(lambda: (found := agent.call("f")).is_success and found.json(), "a fork")[2]
    os.kill(template, signal.SIGKILL)
    loaders(agent, 2)
    statuses = [
        agent.call("private", headers={"Authorization": f"Bearer {each}"}).status_code
        for each in (credential, credential + "0")
    ]
    assert statuses == [200, 404]


def test_a_spare_is_not_used_once_its_secret_has_changed(serve, tmp_path):
    (secret := tmp_path / "secret").write_text("old")
    code = CODE.format("import socket\npair = socket.socketpair()", "os.environ['S']")
    agent = serve(write_function(tmp_path / "f", code, standby=True, secrets={"S": {"file": str(secret)}}))
    spare = loaders(agent, 2)[1]
    wait_until(lambda: state(spare) == "T", "the spare to be paused")
    secret.write_text("new")
    assert (agent.call("f").json()[2], is_running(spare)) == ("new", False)


def test_an_import_that_failed_once_still_gets_a_template(serve, tmp_path):
    code = CODE.format(f"os.stat({str(tmp_path / 'needed')!r})", "")
    agent = serve(write_function(tmp_path / "f", code, standby=True))
    agent.wait_for_lines(1, "has no standby: it does not load")
    (tmp_path / "needed").touch()
    assert agent.call("f").status_code == 200
    template = loaders(agent, 2)[1]
    assert from_standby(agent, template)[1] != template


def test_a_deploy_replaces_the_standby_and_a_deletion_ends_it(serve, tmp_path):
    agent = serve()
    for word in "old", "new":
        agent.cli(
            "deploy", write_function(tmp_path / "f", CODE.format("", repr(word)), standby=True), "--no-check"
        )
        wait_until(
            lambda: len(set(agent.call("f").json()[:2])) == 2 or not agent.call("f", content="exit"), "a fork"
        )
        assert agent.call("f").json()[2] == word
    agent.cli("delete", "f")
    wait_until(lambda: not any(map(is_running, loaders(agent, 2))), "every copy to end")


def test_a_container_waits_paused(serve, engine, tmp_path):
    def paused():
        return [each for each in engine.containers(name) if each.status == "paused"]

    name = unique("cold")
    agent = serve(
        write_function(
            tmp_path / name, "import fdk, os\nf = fdk.function(lambda _: os.uname()[1])", standby=True
        ),
        *engine.serve_options,
    )
    [spare] = wait_until(paused, "a paused container")
    assert agent.replicas(name) == 0
    wait_until(lambda: agent.call(name).text == spare.id[:12], "it to answer")
    assert wait_until(paused, "the next")[0].id != spare.id
    agent.process.terminate()
    agent.wait_for_exit()
    assert engine.containers(name) == []
