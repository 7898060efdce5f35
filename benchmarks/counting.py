"""Run a module's `main` so that its work can be counted: `python -m benchmarks.counting FILE MODULE ARGS`.

SIGUSR1 starts the count. SIGUSR2 ends it, and writes it to FILE as JSON.
"""

import importlib
import json
import signal
import sys
from collections import Counter
from pathlib import Path
from types import FrameType
from typing import Any

# Each of these makes one system call. The clock's are left out, since Linux answers them without one.
_SYSTEM_CALLS = (
    "read",
    "write",
    "recv",
    "send",
    "epoll.poll",
    "epoll.modify",
    "epoll.register",
    "poll.poll",
    "urandom",
)


def main() -> None:
    file, module, *sys.argv[1:] = sys.argv[1:]
    counts: Counter[str] = Counter()

    def count(frame: FrameType, event: str, called: Any) -> None:
        if event == "call":
            counts["Python calls"] += 1
            counts["scheduler steps"] += frame.f_code.co_qualname == "Runner.reschedule"
        elif event == "c_call":
            name = called.__qualname__.removeprefix("socket.")
            counts["system calls"] += name in _SYSTEM_CALLS

    def stop(*_: object) -> None:
        sys.setprofile(None)
        Path(file + ".new").write_text(json.dumps(counts))
        Path(file + ".new").rename(file)

    signal.signal(signal.SIGUSR1, lambda *_: sys.setprofile(count))
    signal.signal(signal.SIGUSR2, stop)
    importlib.import_module(module).main()


if __name__ == "__main__":
    main()
