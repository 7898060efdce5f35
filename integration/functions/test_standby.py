"""`standby: true` keeps a loaded copy, which counts as no replica."""

import sys

import pytest

from integration.harness import is_running, unique, wait_until, write_function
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


def from_standby(agent, loader, name="f"):
    """The answer of a new replica, once that comes from this import."""

    def answer():
        found = agent.call(name).json()
        agent.call(name, content="exit")
        return found if found[0] == loader else None

    return wait_until(answer, "a replica from the standby")


@pytest.mark.parametrize(("seed", "distinct"), [("", 2), ("random.seed(1); numpy.random.seed(1)", 1)])
def test_one_import_serves_every_replica_though_numpy_has_threads(serve, tmp_path, seed, distinct):
    before = f"import numpy\nnumpy.ones((300, 300)) @ numpy.ones((300, 300))\nnumpy.random.rand()\n{seed}"
    code = CODE.format(
        before, "random.random(), numpy.random.rand(), (numpy.ones((300, 300)) @ numpy.ones(300)).sum()"
    )
    config = {"PYTHONPATH": str(python_package("numpy"))}
    agent = serve(write_function(tmp_path / "f", code, standby=True, config=config))
    [template] = loaders(agent, 1)
    assert agent.replicas("f") == 0
    answers = [from_standby(agent, template) for _ in range(2)]
    assert [len(set(column)) for column in zip(*answers, strict=True)] == [1, 2, distinct, distinct, 1]
    assert not agent.lines("warning")


@pytest.mark.parametrize(
    ("before", "reason"),
    [
        ("import threading\nthreading.Timer(999, print).start()", "a thread running"),
        ("import socket\npair = socket.socketpair()", "a connection"),
        ("import sqlite3\ndb = sqlite3.connect('db')\ndb.execute('SELECT 1')", "/db open"),
    ],
)
def test_an_import_that_forks_cannot_share_gets_a_spare_replica(serve, tmp_path, before, reason):
    agent = serve(write_function(tmp_path / "f", CODE.format(before, ""), standby=True))
    spare = loaders(agent, 2)[1]
    wait_until(lambda: ") T " in open(f"/proc/{spare}/stat").read(), "the spare to be paused")  # noqa: SIM115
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
