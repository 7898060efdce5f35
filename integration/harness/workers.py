"""programs/worker.py, on the official client or on ours; and the bridge."""

import json
import sys

from integration.harness.agent import SLIMFN
from integration.harness.folders import PROGRAMS
from integration.harness.peers import python_package
from integration.harness.program import Program
from integration.harness.waiting import wait_until


def worker(url, name="w", client="ours", env=None, **config):
    """The keywords are fields of its SlimFaasClientConfig. `client` is "official", "ours" or "trio"."""
    arguments = [PROGRAMS / "worker.py", url, json.dumps({"function_name": name, **config}), client]
    if client == "official":
        env = {"PYTHONPATH": str(python_package("slimfaas-client")), **(env or {})}
        return Program(sys.executable, "-uS", *arguments, env=env)
    return Program(sys.executable, "-u", *arguments, env=env)


def bridge(url, *arguments, env=None):
    program = Program(env=env)
    program.command = [SLIMFN, "bridge", url, "--data-dir", program.scratch / "data", *arguments]
    return program


def wait_until_bridged(agent, name, count=1):
    wait_until(lambda: agent.http.get(f"/status-function/{name}").json().get("NumberReady") == count, name)
