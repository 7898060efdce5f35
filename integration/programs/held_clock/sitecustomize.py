"""On PYTHONPATH, this gives `time.perf_counter`, and so an agent's event loop, to a `HeldClock`."""

import mmap
import os
import time

_CRAWL = 1 / 30  # not 0, as the agent polls for a replica that is starting
_LONGEST_STEP = 0.5  # the agent would leave a longer one out, as a standstill


def _read():
    global _last
    real = _real()
    step, _last = min(real - _last, _LONGEST_STEP), real
    now, limit = _shared
    free = min(step, max(0, limit - now))
    _shared[0] = now = now + free + (step - free) * _CRAWL
    return now


if _path := os.environ.pop("HELD_CLOCK", None):  # its children keep the real one
    with open(_path, "r+b") as file:
        _shared = memoryview(mmap.mmap(file.fileno(), 16)).cast("d")
    _real = time.perf_counter
    _last = _real()
    time.perf_counter = _read
