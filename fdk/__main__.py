"""The `fdk` command."""

import sys

from fdk.launcher import local_process, process
from fdk.server import listener, loader

USAGE = """\
usage: fdk FILE [HANDLER]

Serve the function in FILE on the socket that FN_LISTENER names (unix:/path/to/socket).
HANDLER defaults to the file's one @fdk.function, or else to `handler`."""


def main() -> None:
    arguments = sys.argv[1:]
    if "-h" in arguments or "--help" in arguments:
        print(USAGE)
    elif len(arguments) in (1, 2):
        local_process.set_up()
        process.serve(listener.from_environment, lambda: loader.load(*arguments))
    else:
        print(USAGE, file=sys.stderr)
        sys.exit(2)


if __name__ == "__main__":
    main()
