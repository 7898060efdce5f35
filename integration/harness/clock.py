"""Control of an agent's timeouts, so that a short one cannot run out before the test has done its part."""

import math
import mmap
from contextlib import contextmanager

from integration.harness.folders import PROGRAMS
from integration.harness.waiting import wait_until


class HeldClock:
    """The event loop's clock in one agent that is started with `env`. It runs until it is held."""

    def __init__(self, folder):
        path = folder / "held-clock"
        path.write_bytes(bytes(16))
        with path.open("r+b") as file:
            # The agent's last reading, and the reading up to which it may run.
            self._shared = memoryview(mmap.mmap(file.fileno(), 16)).cast("d")
        self.env = {"PYTHONPATH": str(PROGRAMS / "held_clock"), "HELD_CLOCK": str(path)}
        self.release()

    @contextmanager
    def held(self):
        """In the block, or until `release`, the clock crawls: one of its seconds takes half a minute."""
        self._shared[1] = 0
        try:
            yield
        finally:
            self.release()

    def release(self):
        self._shared[1] = math.inf

    def advance(self, seconds):
        """Let a held clock run for so long, and no longer."""
        self._shared[1] = limit = self._shared[0] + seconds
        wait_until(lambda: self._shared[0] >= limit, f"the agent's clock to advance by {seconds} s")
