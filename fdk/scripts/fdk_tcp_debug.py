"""The `fdk-tcp-debug` command: the same server on a local port, for curl and debuggers."""

import sys

from fdk.launcher import process
from fdk.server import listener, loader

USAGE = """\
usage: fdk-tcp-debug PORT FILE [HANDLER]

Serve the function in FILE at http://127.0.0.1:PORT/call, which takes POST."""


def main() -> None:
    arguments = sys.argv[1:]
    if "-h" in arguments or "--help" in arguments:
        print(USAGE)
    elif len(arguments) in (2, 3) and arguments[0].isdecimal() and int(arguments[0]) <= 65535:
        process.serve(lambda: listener.on_port(int(arguments[0])), lambda: loader.load(*arguments[1:]))
    else:
        print(USAGE, file=sys.stderr)
        sys.exit(2)


if __name__ == "__main__":
    main()
