"""A small process that outlives the agent just long enough to kill what the agent started.

It reads "+GROUP" and "-GROUP" lines from a pipe that only the agent holds open, so the pipe ends
however the agent does. Linux's parent-death signal cannot do this job: it fires when the starting
*thread* ends, and it does not reach grandchildren.

This file is run by its path, and uses the standard library only.
"""

import os
import signal
import sys


def main(socket_root: str) -> None:
    for number in (signal.SIGHUP, signal.SIGINT, signal.SIGTERM):
        signal.signal(number, signal.SIG_IGN)
    groups: set[int] = set()
    for line in sys.stdin:
        (groups.add if line[0] == "+" else groups.discard)(int(line[1:]))
    for group in groups:
        try:
            os.killpg(group, signal.SIGKILL)
        except OSError:
            continue
    import shutil  # late, to stay small while waiting

    shutil.rmtree(socket_root, ignore_errors=True)


if __name__ == "__main__":
    main(sys.argv[1])
