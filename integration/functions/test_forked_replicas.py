"""A replica that was forked from a template cannot be told from a new interpreter."""

import os
import signal
import sys
from pathlib import Path

import pytest

from integration.harness import is_running, wait_until, write_function

pytestmark = pytest.mark.skipif(sys.platform != "linux", reason="replicas are forked only on Linux")

SELF = """
    import fdk, os, random, signal, subprocess, sys, time

    @fdk.function
    def f(request):
        if request.text:
            os._exit(int(request.text))
        print("from", os.getpid())
        changing = ("FN_", "SLIMFN_TOKEN", "PYTHONHASHSEED")
        return {
            "own": [os.getpid(), os.getppid(), random.random()],
            "alike": {
                "leads": os.getpid() == os.getpgrp() == os.getsid(0),
                "environment": {k: v for k, v in os.environ.items() if not k.startswith(changing)},
                "inherited": subprocess.getoutput("echo $A"),
                "descriptors": len(os.listdir("/proc/self/fd")),
                "signals": [str(signal.getsignal(each))[:20] for each in range(1, 32)],
                "blocked": list(signal.pthread_sigmask(signal.SIG_BLOCK, [])),
                "python": [sys.executable, sys.argv, sys.orig_argv, sys.path[1:], str(sys.flags)],
                "folder": os.path.relpath(sys.path[0]),
                "zone": time.tzname,
            },
        }
"""


def ask(agent, name="f"):
    answer = agent.call(name).json()
    return *answer["own"], answer["alike"]


@pytest.mark.parametrize("standby", [False, True])
def test_it_sees_what_a_new_interpreter_does(serve, tmp_path, standby):
    config = {"A": "é 1", "TZ": "EST5"}
    (tmp_path / "lib").mkdir()
    write_function(tmp_path / "f", SELF, config=config, include=["../lib"], standby=standby)
    write_function(tmp_path / "new", SELF, config=config | {"PYTHONHASHSEED": "random"}, include=["../lib"])
    agent = serve(tmp_path)
    _, parent, _, expected = ask(agent, "new")
    assert parent == agent.process.pid

    def forked():
        assert "exited with code 7" in agent.call("f", content="7").json()["message"]
        answer = ask(agent)
        return answer if (b"func.py" in Path(f"/proc/{answer[1]}/cmdline").read_bytes()) == standby else None

    first, second = (wait_until(forked, "a fork of its template") for _ in range(2))
    assert first[3] == second[3] == expected
    assert first[1] == second[1] != agent.process.pid
    assert first[2] != second[2]
    agent.wait_for_line(f"] from {second[0]}")


def test_no_secret_passes_through_the_template_and_it_dies_with_the_agent(serve, tmp_path):
    agent = serve(write_function(tmp_path / "f", SELF, config={"A": "hunter2hunter2"}))
    pid, template, *_ = ask(agent)
    regions = [
        line.split()[0].split("-")
        for line in Path(f"/proc/{template}/maps").read_text().splitlines()
        if " rw" in line
    ]
    with open(f"/proc/{template}/mem", "rb", buffering=0) as memory:
        held = b"".join(
            os.pread(memory.fileno(), int(end, 16) - int(start, 16), int(start, 16)) for start, end in regions
        )
    assert (b"C.UTF-8" in held, b"hunter2" in held) == (True, False)
    agent.process.kill()
    wait_until(lambda: not (is_running(template) or is_running(pid)), "both to end")


def test_a_replica_outlasts_its_template_and_the_next_gets_another(serve, tmp_path):
    agent = serve(write_function(tmp_path / "f", SELF))
    pid, template, *_ = ask(agent)
    os.kill(template, signal.SIGKILL)
    wait_until(lambda: not is_running(template), "the template to end")
    assert ask(agent)[0] == pid
    assert agent.call("f", content="3").status_code == 502
    assert ask(agent)[1] not in (template, agent.process.pid)
