"""What the process and Docker runtimes have in common."""

from collections.abc import Callable
from contextlib import AbstractAsyncContextManager
from dataclasses import dataclass
from pathlib import Path
from typing import Protocol

from agent.functions.spec import FunctionSpec
from agent.replicas.instance import Instance
from agent.runtimes.output import Output

STOP_GRACE = 2  # seconds between SIGTERM and SIGKILL


@dataclass(frozen=True)
class Launch:
    """What one instance is given."""

    socket_folder: Path
    environment: dict[str, str]
    output: Output


Launcher = Callable[[Launch], AbstractAsyncContextManager[Instance]]


class Runtime(Protocol):
    async def prepare(self, spec: FunctionSpec) -> Launcher:
        """Do the slow work that all of a function's instances share, or raise a `CallError`."""
