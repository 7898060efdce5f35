"""The `fdk` command."""

import os
import sys

from fdk import wire
from fdk.launcher import local_process, process
from fdk.server import listener, loader

USAGE = """\
usage: fdk FILE [HANDLER]

Serve the function in FILE on the socket that FN_LISTENER names (unix:/path/to/socket).
HANDLER defaults to the file's one @fdk.function, or else to `handler`."""


def main() -> None:
    if descriptor := os.environ.pop(wire.TEMPLATE_VARIABLE, ""):
        _act_as_template(int(descriptor))
    arguments = sys.argv[1:]
    if "-h" in arguments or "--help" in arguments:
        print(USAGE)
    elif len(arguments) in (1, 2):
        local_process.set_up()
        process.serve(listener.from_environment, lambda: loader.load(*arguments))
    else:
        print(USAGE, file=sys.stderr)
        sys.exit(2)


def _act_as_template(descriptor: int) -> None:
    """For any function, or with arguments for that one."""
    from fdk.http1.selection import new_codec
    from fdk.launcher import template

    new_codec(serving=True, max_head=1)  # which imports it
    if arguments := sys.argv[1:]:
        from fdk.launcher import standby

        local_process.set_up()
        process.serve(
            listener.from_environment, standby.load_and_fork(descriptor, lambda: loader.load(*arguments))
        )
    hook = template.start_up_hook()
    template.fork_on_demand(descriptor, hook and f"{hook} runs as Python starts")


if __name__ == "__main__":
    main()
