"""Loading a function in a template, and telling whether its forks would each be a sound replica."""

from __future__ import annotations

import atexit
import os
import signal
import sys
import warnings
import weakref
from contextlib import suppress

from fdk.launcher import template
from fdk.launcher.random_state import RandomState
from fdk.server import logs
from fdk.server.output import Output

TYPE_CHECKING = False
if TYPE_CHECKING:
    from collections.abc import Callable
    from typing import Any

    Load = Callable[[], Callable[..., Any]]

_RESTARTED_THREADS = ("jemalloc_bg_thd",)


def load_and_fork(descriptor: int, load: Load) -> Load:
    """Returns only in a replica, with what takes the place of `load` there."""
    randomness, clean_ups = RandomState(), _watch_clean_ups()
    before, shared_before = _descriptors(), _shared_memory()
    logs.set_up(lines_are_tagged=True)
    output = Output(tag_lines=True)  # now, since the function may keep the streams that it finds
    handlers = {number: signal.getsignal(number) for number in (signal.SIGTERM, signal.SIGINT)}
    try:
        handler = load()
    except BaseException:  # a replica will say why
        os._exit(1)
    output.end_call()
    own_handlers = {number: signal.getsignal(number) for number in handlers}.items() - handlers.items()
    randomness.save()
    unfit = _what_is_open(before) or _what_runs()
    if _shared_memory() - shared_before:
        unfit = unfit or "its import leaves memory that processes share, as a multiprocessing lock does"
    if clean_ups or _has_temporary_folder():  # the first fork to end would do it, under the others
        unfit = unfit or "its import leaves something to clean up at exit"
    template.fork_on_demand(descriptor, unfit)
    randomness.renew()

    def loaded() -> Callable[..., Any]:
        for number, own in own_handlers:
            signal.signal(number, own)
        return handler

    return loaded


def _watch_clean_ups() -> list[object]:
    """Those that the function's own code registers. A library's are for one process, like logging's."""
    found: list[object] = []
    usual = atexit.register

    def register(callback: Any, /, *arguments: Any, **options: Any) -> Any:
        file = sys._getframe(1).f_code.co_filename
        if not ("-packages" in file or file.startswith((os.path.dirname(os.__file__), "<frozen"))):
            found.append(callback)
        return usual(callback, *arguments, **options)

    atexit.register = register
    return found


def _has_temporary_folder() -> bool:
    finalizers = list(weakref.finalize._registry.values())  # type: ignore[attr-defined]
    return any(getattr(each.func, "__module__", "") in ("tempfile", "shutil") for each in finalizers)


def _shared_memory() -> set[str]:
    with open("/proc/self/maps", errors="replace") as maps:
        return {line for line in maps if line.split()[1] == "rw-s"}


def _descriptors() -> dict[int, str]:
    found = {}
    for name in os.listdir("/proc/self/fd"):
        with suppress(OSError):  # that of the listing itself
            found[int(name)] = os.readlink(f"/proc/self/fd/{name}")
    return found


def _what_is_open(before: dict[int, str]) -> str:
    """Forks would share a connection, or the position in a file. A log that is appended to can be shared."""
    import fcntl

    for descriptor, target in _descriptors().items() - before.items():
        flags = fcntl.fcntl(descriptor, fcntl.F_GETFL)
        is_log = flags & os.O_APPEND and flags & os.O_ACCMODE == os.O_WRONLY
        if not (is_log or target in ("/dev/null", "/dev/urandom")):
            what = target if target.startswith("/") else "a connection or an event loop"
            return f"its import leaves {what} open"
    return ""


def _what_runs() -> str:
    with suppress(ChildProcessError):
        os.waitid(os.P_ALL, 0, os.WEXITED | os.WNOHANG | os.WNOWAIT)
        return "its import leaves a process running"
    if len(sys._current_frames()) == 1:
        # A library that can restart its threads, as NumPy's can, stops them when it hears of a fork.
        with warnings.catch_warnings(action="ignore"):
            if (child := os.fork()) == 0:
                os._exit(0)
        os.waitpid(child, 0)
        if not _other_threads():
            return ""
    return "its import leaves a thread running"


def _other_threads() -> list[str]:
    names = []
    for thread in set(os.listdir("/proc/self/task")) - {str(os.getpid())}:
        with suppress(OSError), open(f"/proc/self/task/{thread}/comm") as file:
            names.append(file.read().strip())
    return [name for name in names if name not in _RESTARTED_THREADS]
