"""programs/worker.py, on the official client or on ours."""

import json
import sys

from integration.harness.folders import PROGRAMS
from integration.harness.peers import python_package
from integration.harness.program import Program


def worker(url, name="w", client="ours", **config):
    """The keywords are fields of its SlimFaasClientConfig. `client` is "official", "ours" or "trio"."""
    arguments = [PROGRAMS / "worker.py", url, json.dumps({"function_name": name, **config}), client]
    if client == "official":
        return Program(
            sys.executable, "-uS", *arguments, env={"PYTHONPATH": str(python_package("slimfaas-client"))}
        )
    return Program(sys.executable, "-u", *arguments)
