"""The interface of what starts and stops a function's replicas, and the target that it is given."""

from dataclasses import dataclass
from typing import Protocol

from agent.functions.spec import FunctionSpec


@dataclass(frozen=True, slots=True)
class ScaleTarget:
    """Between the floor and the ceiling, demand decides."""

    floor: int = 0
    ceiling: int = 0
    # So much of the floor is kept even when starts fail or memory is short. The rest is only for
    # calls that may come, and is not worth another function's replica or an endless retry.
    guaranteed: int = 0
    idle: bool = True  # then spare replicas leave at once
    wait_reason: str = ""  # why the ceiling is so low, to tell callers who wait in vain


class Provisioner(Protocol):
    @property
    def starting(self) -> int:
        """Replicas that were asked for, and are not ready yet."""

    @property
    def failure(self) -> str | None:
        """Why the last start failed, until one succeeds."""

    def scale_to(self, target: ScaleTarget) -> None: ...

    def update(self, spec: FunctionSpec) -> None:
        """Take a new spec, and give it to the function."""

    def close(self) -> None:
        """Make `run` return once the running calls have ended."""

    async def run(self) -> None: ...
