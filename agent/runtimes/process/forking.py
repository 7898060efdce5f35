"""Starting a replica by forking a template. `fdk.launcher.template` is the other end."""

import marshal
import os
import socket
import sys
from collections.abc import AsyncIterator, Mapping, Sequence
from contextlib import ExitStack, asynccontextmanager, suppress
from functools import cache
from pathlib import Path

import trio

from agent.runtimes.output import Output
from agent.runtimes.process.children import Children
from agent.tasks import in_background
from fdk.wire import TEMPLATE_VARIABLE

_FORK_TIMEOUT = 5
_CODE_TIMEOUT = 1
_MAX_MESSAGE = 2000


class CannotFork(Exception):
    """Its message says why. A new interpreter may still start."""


class DoesNotLoad(CannotFork):
    """Unlike the other causes, this one may pass."""


@cache
def can_fork() -> bool:
    """macOS's libraries do not survive a fork. A pidfd lets a replica outlast its template."""
    try:
        if sys.platform == "linux":
            os.close(os.pidfd_open(os.getpid()))
    except (OSError, AttributeError):
        return False
    return sys.platform == "linux"


class ForkedProcess:
    """As much of `trio.Process` as a `Child` needs."""

    def __init__(self, pid: int, output: int) -> None:
        self.pid = pid
        self.returncode: int | None = None
        self.reported = trio.Event()
        self._pidfd = os.pidfd_open(pid)
        self.stdout = trio.lowlevel.FdStream(os.dup(output))

    async def wait(self) -> int | None:
        """None if its template has gone, since only a parent learns the code."""
        await trio.lowlevel.wait_readable(self._pidfd)
        with suppress(OSError):  # it has passed to us if we are a container's first process
            os.waitid(os.P_PIDFD, self._pidfd, os.WEXITED | os.WNOHANG)  # noqa: ASYNC222 (it does not wait)
        os.close(self._pidfd)
        with trio.move_on_after(_CODE_TIMEOUT):
            await self.reported.wait()
        return self.returncode


class Template:
    def __init__(self, control: socket.socket, environment: Mapping[str, str]) -> None:
        self.lost = trio.Event()
        self._control = control
        self._environment = environment
        self._forks: dict[int, ForkedProcess] = {}

    def changes(self, environment: Mapping[str, str]) -> dict[str, str]:
        return {name: value for name, value in environment.items() if self._environment.get(name) != value}

    async def fork(
        self, arguments: Sequence[str], folder: Path, environment: Mapping[str, str]
    ) -> ForkedProcess:
        changes = self.changes(environment)
        import_path = [entry for entry in changes.get("PYTHONPATH", "").split(os.pathsep) if entry]
        orders = marshal.dumps((list(arguments), str(folder), changes, import_path), 4)
        try:
            with ExitStack() as stack, trio.fail_after(_FORK_TIMEOUT):
                plain, theirs = map(stack.enter_context, socket.socketpair())
                ours = stack.enter_context(trio.socket.from_stdlib_socket(plain))
                reading, writing = os.pipe()
                stack.callback(os.close, reading)
                try:
                    socket.send_fds(self._control, [b"f"], [theirs.fileno(), writing])
                finally:
                    os.close(writing)
                    theirs.close()
                pid = int(await ours.recv(20))  # without its whole orders, it ends by itself
                await trio.SocketStream(ours).send_all(orders)
                process = self._forks[pid] = ForkedProcess(pid, reading)
                return process
        except (OSError, ValueError, trio.BrokenResourceError, trio.TooSlowError) as error:
            self.lost.set()
            raise CannotFork("its template does not answer") from error

    async def receive(self) -> str:
        """The next message, or nothing once the template has ended."""
        await trio.lowlevel.wait_readable(self._control)
        with suppress(OSError):
            return self._control.recv(_MAX_MESSAGE).decode(errors="replace")
        return ""

    async def follow_endings(self) -> None:
        try:
            while message := await self.receive():
                pid, code = map(int, message.split())
                if process := self._forks.pop(pid, None):
                    process.returncode = code
                    process.reported.set()
        finally:
            self.lost.set()
            for process in self._forks.values():
                process.reported.set()


@asynccontextmanager
async def open_template(
    children: Children,
    command: Sequence[str],
    folder: Path,
    environment: Mapping[str, str],
    output: Output,
    timeout_seconds: float,
) -> AsyncIterator[Template]:
    """Raises `CannotFork` if it turns out unfit."""
    ours, theirs = socket.socketpair(type=socket.SOCK_SEQPACKET)
    with ours, theirs:
        ours.setblocking(False)
        variables = {**environment, TEMPLATE_VARIABLE: str(theirs.fileno())}
        async with children.run(command, folder, variables, output, pass_fds=[theirs.fileno()]) as child:
            theirs.close()
            template, answer = Template(ours, environment), "it takes too long to load"
            try:
                with trio.move_on_after(timeout_seconds):
                    answer = await template.receive() or "it does not load"
                if answer.startswith("unfit "):
                    raise CannotFork(answer.removeprefix("unfit "))
                if answer != "ready":
                    raise DoesNotLoad(answer)
                async with in_background(template.follow_endings):
                    yield template
            finally:
                child.kill()
