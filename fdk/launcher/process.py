"""The life of a function's process: listen, load, serve, exit."""

from __future__ import annotations

import atexit
import os
import signal
import sys

from fdk.api.decorator import lifespan_of, loop_of
from fdk.debugging.hook import Breakpoints
from fdk.server import logs
from fdk.server.listener import Listener, ListenError, extensions_enabled, line_tags_enabled
from fdk.server.loader import Function, LoadError
from fdk.server.output import Output
from fdk.server.scheduler import run_on_asyncio
from fdk.server.service import Service

TYPE_CHECKING = False
if TYPE_CHECKING:
    from collections.abc import Callable
    from typing import Any, NoReturn

    from fdk.api.decorator import Lifespan
    from fdk.server.concurrent_service import ConcurrentService

_SIGNALS = (signal.SIGTERM, signal.SIGINT)


def serve(listen: Callable[[], Listener], load: Callable[[], Callable[..., Any]]) -> NoReturn:
    """Serve until a signal ends the process. Listening comes first, as the agent allows it only 5 s."""
    # A signal between the socket's appearance and our handlers would leave the socket behind.
    _hold_signals()
    try:
        process = _Process(listen())
    except ListenError as error:
        sys.exit(f"fdk: {error}")
    finally:
        _admit_signals()
    process.run(load)


def _hold_signals() -> None:
    signal.pthread_sigmask(signal.SIG_BLOCK, _SIGNALS)


def _admit_signals() -> None:
    signal.pthread_sigmask(signal.SIG_UNBLOCK, _SIGNALS)


class _Process:
    def __init__(self, listener: Listener) -> None:
        self._listener = listener
        self._extended = extensions_enabled()
        self._output = Output(tag_lines=line_tags_enabled())
        self._service: Service | ConcurrentService | None = None
        self._owes_shutdown = False
        logs.set_up(lines_are_tagged=line_tags_enabled())
        for number in _SIGNALS:
            signal.signal(number, self._on_signal)
        # Python forgets a signal that reaches a child before that has got going.
        os.register_at_fork(
            before=_hold_signals, after_in_parent=_admit_signals, after_in_child=self._release_signals
        )

    def run(self, load: Callable[[], Callable[..., Any]]) -> NoReturn:
        breakpoints = Breakpoints()
        breakpoints.install()
        function, lifespan = _load(load)
        if breakpoints.after_call:
            breakpoints.after_call()
        if isinstance(function, LoadError) and not self._extended:
            self._exit(1)
        self._output.end_call()  # what the import printed goes out now
        self._service = service = Service(function, self._output, breakpoints, handshake=self._extended)
        self._owes_shutdown = lifespan is not None
        try:
            service.run(self._listener.socket)
            if service.concurrency > 1 and isinstance(function, Function):
                self._run_concurrently(service, function)
            if lifespan:
                self._owes_shutdown = False
                run_on_asyncio(lifespan.stop)
        except BaseException as error:
            sys.excepthook(type(error), error, error.__traceback__)
            self._exit(1)
        self._exit(1 if isinstance(function, LoadError) else 0)

    def _run_concurrently(self, service: Service, function: Function) -> None:
        from fdk.server.concurrent_service import ConcurrentService

        self._output.share()
        self._service = ConcurrentService(service, function)
        self._service.run(self._listener.socket)

    def _on_signal(self, number: int, frame: object) -> None:
        if number == signal.SIGTERM and self._service and self._service.is_busy:
            self._service.stop_after_request()
        elif self._owes_shutdown and self._service and not self._service.is_busy:
            self._owes_shutdown = False  # so a second signal ends the process at once
            self._service.stop_waiting()
        else:
            self._exit(0)

    def _release_signals(self) -> None:
        # A multiprocessing worker has to die when told to, and leave the socket alone.
        for number in _SIGNALS:
            if signal.getsignal(number) == self._on_signal:
                signal.signal(number, signal.SIG_DFL)
        _admit_signals()

    def _exit(self, status: int) -> NoReturn:
        # Not SystemExit: a handler or an event loop could swallow it, and Python would then wait
        # for every thread that the function has started.
        try:
            self._listener.remove_files()
            atexit._run_exitfuncs()
            self._output.finish()
        finally:
            os._exit(status)


def function_of(target: Callable[..., Any]) -> Function:
    if loop_of(target):
        return Function(target, target)
    from fdk.official.adapter import adapt
    from fdk.official.background_tasks import BackgroundTasks

    function = Function(target, adapt(target))
    if not function.is_async:
        function.while_waiting = BackgroundTasks().run_until_readable
    return function


def _load(load: Callable[[], Callable[..., Any]]) -> tuple[Function | LoadError, Lifespan | None]:
    try:
        function = function_of(target := load())
        lifespan = lifespan_of(target)
        if lifespan:
            run_on_asyncio(lifespan.start)
    except LoadError as error:
        print(f"fdk: {error}", file=sys.stderr)
        return error, None
    except BaseException as error:
        logs.report_load_failure(error)
        return LoadError.summarising(error), None
    if not loop_of(target):
        logs.use_official_style()
    return function, lifespan
