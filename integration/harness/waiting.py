"""Waiting for conditions, where a fixed sleep would be either slow or flaky."""

import socket
import subprocess
import time

# Generous, as it is only ever spent by a test that is about to fail.
PATIENCE = 45


def wait_until(condition, what):
    """Return the first true value of `condition()`, or fail saying `what` never came."""
    deadline = time.monotonic() + PATIENCE
    while not (value := condition()):
        if time.monotonic() > deadline:
            raise AssertionError(f"waited {PATIENCE} s for {what}")
        time.sleep(0.02)
    return value


def is_running(pid):
    """Whether a process exists. A zombie counts as ended: reaping orphans is up to init."""
    state = subprocess.run(["ps", "-o", "stat=", "-p", str(pid)], capture_output=True, text=True).stdout
    return state.strip()[:1] not in ("", "Z")


def free_port():
    with socket.create_server(("127.0.0.1", 0)) as probe:
        return probe.getsockname()[1]


def is_listening(port):
    with socket.socket() as probe:
        return probe.connect_ex(("127.0.0.1", port)) == 0
