"""A process that has done a replica's slow start once, and forks a replica whenever the agent asks.

Each message on its socket to the agent is one packet:

    template: "ready", or "unfit REASON"
    agent:    one byte, with two descriptors: a socket for the new replica's orders, and its output
    template: "PID CODE", when a replica has ended

The replica writes its pid to that socket, and reads its arguments, folder and environment from it. So
those never pass through the template, whose memory every later replica inherits.
"""

from __future__ import annotations

import gc
import marshal
import os
import signal
import socket
import sys
import time
from contextlib import suppress

# What installers and editable installs leave in a .pth file. Other such code may read the environment.
_HARMLESS_HOOKS = ("distutils", "_virtualenv", "__editable__", "_editable_impl", "has_mfs")


def fork_on_demand(descriptor: int, unfit: str) -> None:
    """Returns only in a replica, which is then as if it had been started with its own orders."""
    agent = socket.socket(fileno=descriptor)
    agent.set_inheritable(False)
    agent.setblocking(True)
    agent.send(f"unfit {unfit}".encode(errors="replace")[:1000] if unfit else b"ready")
    if unfit:
        os._exit(0)
    gc.freeze()  # or each replica's first collection would copy every page
    own_handler = signal.signal(signal.SIGCHLD, lambda *_: _report_endings(agent))
    while True:
        message, descriptors, *_ = socket.recv_fds(agent, 1, 2)
        if not message:
            os._exit(0)
        with suppress(OSError):  # the agent sees that no pid comes
            if len(descriptors) == 2 and os.fork() == 0:
                break
        for each in descriptors:
            os.close(each)
    signal.signal(signal.SIGCHLD, own_handler or signal.SIG_DFL)
    agent.close()
    try:
        _become_replica(*descriptors)
    except (OSError, EOFError) as error:
        print(f"fdk: cannot start: {error}", file=sys.stderr)
        os._exit(1)


def start_up_hook() -> str:
    """Names code of the environment's that has run already, and might have acted on a replica's variables."""
    for name in "sitecustomize", "usercustomize":
        if "-packages" in (file := getattr(sys.modules.get(name), "__file__", None) or ""):
            return file
    for folder in (folder for folder in sys.path if folder.endswith("-packages") and os.path.isdir(folder)):
        for path in (os.path.join(folder, name) for name in os.listdir(folder) if name.endswith(".pth")):
            with open(path, errors="replace") as lines:
                code = [line for line in lines if line.startswith(("import ", "import\t"))]
            if not all(any(word in line for word in _HARMLESS_HOOKS) for line in code):
                return path
    return ""


def _report_endings(agent: socket.socket) -> None:
    with suppress(OSError):
        while (ended := os.waitpid(-1, os.WNOHANG))[0]:
            agent.send(b"%d %d" % (ended[0], os.waitstatus_to_exitcode(ended[1])))


def _become_replica(orders_descriptor: int, output: int) -> None:
    os.setsid()
    for standard in 1, 2:
        os.dup2(output, standard)
    os.close(output)
    os.write(orders_descriptor, b"%d" % os.getpid())
    with open(orders_descriptor, "rb") as orders:
        arguments, folder, environment, import_path = marshal.loads(orders.read())
    os.chdir(folder)
    sys.argv[1:] = arguments
    sys.orig_argv += arguments[len(sys.orig_argv) - sys.orig_argv.index("fdk") - 1 :]
    os.environ.update(environment)
    if "TZ" in environment:
        time.tzset()
    sys.path[:0] = [entry for entry in import_path if entry not in sys.path]
