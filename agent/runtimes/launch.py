"""The interface for launching one process or container."""

from collections.abc import Callable, Mapping
from contextlib import AbstractAsyncContextManager
from dataclasses import dataclass, field
from pathlib import Path
from typing import Protocol

from agent.replicas.instance import Instance
from agent.replicas.pausing import Pausable
from agent.runtimes.output import Output

STOP_GRACE = 2  # seconds between SIGTERM and SIGKILL


@dataclass(frozen=True)
class Launch:
    """What one instance is given."""

    socket_folder: Path
    environment: Mapping[str, str]
    output: Output
    # For testing an instance against the contract: these come last, and None takes a variable away.
    overrides: Mapping[str, str | None] = field(default_factory=dict)

    def variables(self, where_to_listen: Mapping[str, str]) -> dict[str, str]:
        variables = {**self.environment, **where_to_listen, **self.overrides}
        return {name: value for name, value in variables.items() if value is not None}


class LocalInstance(Instance, Pausable, Protocol):
    own_addresses: tuple[str, ...]  # those that nothing else has, so that a caller can be known by them

    async def address(self) -> tuple[str, int]:
        """Where it was told to listen, if it is a web server."""


Launcher = Callable[[Launch], AbstractAsyncContextManager[LocalInstance]]
