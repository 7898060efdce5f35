"""A running process or container, as the replica that talks to it sees it."""

from typing import Protocol

import trio

from agent.dispatch.call import Call, CallError, Failed, Interrupted

LOST = "was lost"  # the start of an ending that is the platform's doing


class Instance(Protocol):
    name: str
    ended: trio.Event
    ending: str  # once it has ended, how: "exited with code 1"

    def kill(self) -> None:
        """It cannot be trusted to stop by itself, so give it no grace."""


class CallObserver(Protocol):
    """Told when each call begins and ends, so that output can be credited to it."""

    def begin_call(self, call: Call) -> None: ...

    def end_call(self, call: Call) -> None: ...


async def ending_of(instance: Instance, patience: float = 2) -> str | None:
    """How `instance` ended, if it did. Its sockets close a little before we hear of its exit."""
    with trio.move_on_after(patience):
        await instance.ended.wait()
        return instance.ending
    return None


def failure(what_it_did: str) -> CallError:
    message = f"the function {what_it_did}"
    return Interrupted(502, message) if what_it_did.startswith(LOST) else Failed(message)
