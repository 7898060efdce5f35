"""Waiting for a change of state."""

import anyio


class Signal:
    """Wakes whoever is waiting now. It costs next to nothing while nobody is, and needs no running loop."""

    __slots__ = ("_event",)

    def __init__(self) -> None:
        self._event: anyio.Event | None = None

    def notify(self) -> None:
        if self._event is not None:
            self._event.set()
            self._event = None

    async def wait(self) -> None:
        if self._event is None:
            self._event = anyio.Event()
        await self._event.wait()
