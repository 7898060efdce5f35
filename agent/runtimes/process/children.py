"""Child processes, each in a group of its own that never outlives its owner."""

import os
import signal
import subprocess
import sys
from collections.abc import AsyncIterator, Mapping, Sequence
from contextlib import asynccontextmanager, suppress
from pathlib import Path
from typing import Protocol

import trio

from agent.dispatch.call import Failed
from agent.runtimes.launch import STOP_GRACE
from agent.runtimes.output import Output
from agent.runtimes.process import reaper
from agent.tasks import in_background, plain_nursery

LOOPBACK = "127.0.0.1"


class Process(Protocol):
    """One that we started, or that a template forked for us."""

    @property
    def pid(self) -> int: ...

    @property
    def returncode(self) -> int | None: ...

    @property
    def stdout(self) -> trio.abc.ReceiveStream | None: ...

    async def wait(self) -> int | None: ...


class Child:
    own_addresses: tuple[str, ...] = ()

    def __init__(self, process: Process) -> None:
        self.name = f"process-{process.pid}"
        self.ended = trio.Event()
        self.ending = ""
        self.port = 0
        self._process = process
        self._stop_wanted = trio.Event()

    @property
    def succeeded(self) -> bool:
        return self._process.returncode == 0

    def stop(self) -> None:
        self._stop_wanted.set()

    def kill(self) -> None:
        self._signal(signal.SIGKILL)

    async def pause(self) -> None:
        self._signal(signal.SIGSTOP)

    async def resume(self) -> None:
        self._signal(signal.SIGCONT)

    async def address(self) -> tuple[str, int]:
        return LOOPBACK, self.port

    async def supervise(self, output: Output) -> None:
        """Return once the whole group is gone. Nothing cancels this; `stop` hastens it."""
        with trio.CancelScope(shield=True):
            async with trio.open_nursery() as nursery:
                nursery.start_soon(self._copy_output, output)
                async with in_background(self._stop_when_wanted):
                    code = await self._process.wait()
                self.kill()  # its children
                # One that left the group may still hold the pipe.
                nursery.cancel_scope.deadline = trio.current_time() + 1
            output.flush()
            self.ending = _ending(code)
            self.ended.set()

    async def _copy_output(self, output: Output) -> None:
        assert self._process.stdout
        async with self._process.stdout as pipe:
            async for data in pipe:
                await output.feed(bytes(data))

    async def _stop_when_wanted(self) -> None:
        await self._stop_wanted.wait()
        self._signal(signal.SIGTERM)
        await self.resume()  # a paused process cannot act on it
        await trio.sleep(STOP_GRACE)
        self.kill()

    def _signal(self, number: int) -> None:
        if not self.ended.is_set():  # afterwards the group's id may be another's
            with suppress(ProcessLookupError, PermissionError):  # macOS gives the latter for zombies
                os.killpg(self._process.pid, number)


class Children:
    def __init__(self, reaper_pipe: int) -> None:
        self._reaper_pipe = reaper_pipe

    @asynccontextmanager
    async def run(
        self,
        command: Sequence[str],
        folder: Path,
        environment: Mapping[str, str],
        output: Output,
        pass_fds: Sequence[int] = (),
    ) -> AsyncIterator[Child]:
        try:
            process = await trio.lowlevel.open_process(
                command,
                cwd=folder,
                env=environment,
                stdin=subprocess.DEVNULL,
                stdout=subprocess.PIPE,
                stderr=subprocess.STDOUT,
                start_new_session=True,
                pass_fds=pass_fds,
            )
        except OSError as error:
            advice = " Install it, or correct `command`." if error.filename == command[0] else ""
            raise Failed(f"cannot run {error.filename or command[0]}: {error.strerror}.{advice}") from error
        async with self.supervising(process, output) as child:
            yield child

    @asynccontextmanager
    async def supervising(self, process: Process, output: Output) -> AsyncIterator[Child]:
        """For a process that leads a group of its own."""
        child = Child(process)
        self._tell_reaper(b"+%d\n" % process.pid)
        try:
            async with plain_nursery() as nursery:
                nursery.start_soon(child.supervise, output)
                try:
                    yield child
                finally:
                    child.stop()
        finally:
            self._tell_reaper(b"-%d\n" % process.pid)

    def _tell_reaper(self, line: bytes) -> None:
        with suppress(BrokenPipeError, BlockingIOError):  # without it we lose only the cleanup after a crash
            os.write(self._reaper_pipe, line)


@asynccontextmanager
async def open_children(socket_root: Path) -> AsyncIterator[Children]:
    reading, writing = os.pipe()
    os.set_blocking(writing, False)
    command = [sys.executable, "-I", "-S", reaper.__file__, str(socket_root)]
    process = await trio.lowlevel.open_process(
        command, stdin=reading, stdout=subprocess.DEVNULL, stderr=subprocess.DEVNULL, start_new_session=True
    )
    os.close(reading)
    try:
        yield Children(writing)
    finally:
        os.close(writing)
        with trio.move_on_after(STOP_GRACE, shield=True):
            await process.wait()


def _ending(code: int | None) -> str:
    if code is None or code >= 0:
        return "ended" if code is None else f"exited with code {code}"
    try:
        return f"was killed by {signal.Signals(-code).name}"
    except ValueError:
        return f"was killed by signal {-code}"
