"""debugpy, through which an editor attaches. pydevd is the debugger inside it."""

import os
import socket
import sys
import time
from importlib.util import module_from_spec, spec_from_file_location
from types import FrameType
from typing import Any

from fdk import wire
from fdk.debugging.link import Link

_LOOPBACK = "127.0.0.1"  # and never more: whoever connects can run code
_PORT_PATIENCE = 4  # after a reload, the replica before this one may still have the port


def listen(port: int, folder: str) -> None:
    """`folder` is the agent's debugpy, so that the function need not install one."""
    os.environ.setdefault("PYDEVD_DISABLE_FILE_VALIDATION", "1")  # a warning about Python's frozen modules
    try:
        _wait_until_free(port)
        spec = spec_from_file_location("debugpy", os.path.join(folder, "__init__.py"))
        assert spec
        assert spec.loader
        debugpy = sys.modules["debugpy"] = module_from_spec(spec)
        spec.loader.exec_module(debugpy)
        debugpy.configure(subProcess=False)
        debugpy.listen((_LOOPBACK, port))
    except Exception as error:
        print(f"{wire.WARNING_PREFIX}debugpy cannot listen on port {port}: {error}", file=sys.stderr)
    else:
        print(f"debugpy waits for an editor on {_LOOPBACK}:{port}", file=sys.stderr)


def report_stops(agent_socket: str) -> None:
    """debugpy has no hook for a stop, so this wraps the method in which each stopped thread waits."""
    debugger = sys.modules["pydevd"].PyDB
    wait = debugger.do_wait_suspend

    def wait_and_report(*arguments: Any, **options: Any) -> Any:
        link = Link(agent_socket)
        link.send(wire.DEBUG_STOPPED)
        try:
            return wait(*arguments, **options)
        finally:
            link.close()

    debugger.do_wait_suspend = wait_and_report


def is_attached() -> bool:
    return "debugpy" in sys.modules and bool(sys.modules["debugpy"].is_client_connected())


def stop_at(frame: FrameType) -> None:
    sys.modules["pydevd"].settrace(stop_at_frame=frame, trace_only_current_thread=True, notify_stdin=False)


def _wait_until_free(port: int) -> None:
    deadline = time.monotonic() + _PORT_PATIENCE
    while True:
        try:
            return socket.create_server((_LOOPBACK, port)).close()
        except OSError:
            if time.monotonic() > deadline:
                raise
            time.sleep(0.05)
