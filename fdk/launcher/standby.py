"""Loading a function in a template, and telling whether its forks would each be a sound replica."""

from __future__ import annotations

import os
import signal
import sys
import warnings
from contextlib import suppress

from fdk.launcher import template
from fdk.server import logs
from fdk.server.on_import import when_imported
from fdk.server.output import Output

TYPE_CHECKING = False
if TYPE_CHECKING:
    from collections.abc import Callable
    from typing import Any

    Load = Callable[[], Callable[..., Any]]

_GENERATORS = {"random": ("getstate", "setstate"), "numpy.random": ("get_state", "set_state")}
_RESTARTED_THREADS = ("jemalloc_bg_thd",)


def load_and_fork(descriptor: int, load: Load) -> Load:
    """Returns only in a replica, with what takes the place of `load` there."""
    seeded: set[str] = set()
    for name in _GENERATORS:
        when_imported(name, _seed_watcher(name, seeded))
    before = _descriptors()
    logs.set_up(lines_are_tagged=True)
    output = Output(tag_lines=True)  # now, since the function may keep the streams that it finds
    handlers = {number: signal.getsignal(number) for number in (signal.SIGTERM, signal.SIGINT)}
    try:
        handler = load()
    except BaseException:  # a replica will say why
        template.fork_on_demand(descriptor, "it does not load")
        raise
    output.end_call()
    own_handlers = {number: signal.getsignal(number) for number in handlers}.items() - handlers.items()
    states = {name: getattr(sys.modules[name], _GENERATORS[name][0])() for name in seeded}
    template.fork_on_demand(descriptor, _what_is_open(before) or _what_runs())
    # As in a new interpreter: fresh, unless the function has asked for a sequence of its own.
    for name in _GENERATORS.keys() & sys.modules.keys():
        if name in states:
            getattr(sys.modules[name], _GENERATORS[name][1])(states[name])
        else:
            sys.modules[name].seed()

    def loaded() -> Callable[..., Any]:
        for number, own in own_handlers:
            signal.signal(number, own)
        return handler

    return loaded


def _seed_watcher(name: str, seeded: set[str]) -> Callable[[], None]:
    def watch() -> None:
        module: Any = sys.modules[name]
        usual = module.seed

        def seed(*arguments: Any, **options: Any) -> None:
            is_fixed = any(value is not None for value in (*arguments[:1], *options.values()))
            (seeded.add if is_fixed else seeded.discard)(name)
            usual(*arguments, **options)

        module.seed = seed

    return watch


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
