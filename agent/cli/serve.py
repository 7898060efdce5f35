"""`slimfn serve`."""

import dataclasses
import sys
from pathlib import Path
from typing import Any

import click

from agent.cli.options import F, option
from agent.settings import DEFAULT_BASE_IMAGE, Limits, Settings, default_data_dir

_LIMITS = {
    "max_body": ("BYTES", "Largest request body."),
    "max_head": ("BYTES", "Largest request line and headers."),
    "max_log_line": ("BYTES", "Longer lines of a function's output are cut."),
    "max_config_file": ("BYTES", "Largest func.yaml, app.yaml or requirements.txt."),
    "max_waiting": ("N", "Calls that may wait for each function."),
    "max_connections": ("N", "Connections that may be open."),
    "client_timeout": ("SECONDS", "How long a caller may stall or stay idle."),
    "start_timeout": ("SECONDS", "How long a function may take to load."),
    "prepare_timeout": ("SECONDS", "How long a pull, build or install may take."),
    "drain_timeout": ("SECONDS", "How long running calls may take at shutdown."),
}


def limit_options(command: F) -> F:
    for field in reversed(dataclasses.fields(Limits)):
        unit, text = _LIMITS[field.name]
        kind = click.FloatRange(min=0) if field.type is float else click.IntRange(min=1)
        flag = "--" + field.name.replace("_", "-")
        command = option(flag, type=kind, default=field.default, metavar=unit, help=text)(command)
    return command


@click.command()
@click.argument(
    "paths", nargs=-1, type=click.Path(path_type=Path), metavar="[PATH]...", envvar="SLIMFN_PATHS"
)
@option("--host", default=Settings.host, help="Address to listen on.")
@option(
    "--port", type=click.IntRange(0, 65535), default=Settings.port, metavar="PORT", help="0 picks a free one."
)
@option(
    "--data-dir",
    type=click.Path(path_type=Path),
    default=default_data_dir,
    show_default="~/.local/share/slimfn",
    help="Where the agent keeps its state.",
)
@option(
    "--runtime", type=click.Choice(["process", "docker"]), default=Settings.runtime, help="How to run source."
)
@option(
    "--base-image",
    metavar="IMAGE",
    show_default=DEFAULT_BASE_IMAGE,
    help="Image to build Python functions on.",
)
@option("--socket-dir", type=click.Path(path_type=Path), help="Folder for sockets, if not the temporary one.")
@option("--watch", is_flag=True, help="Reload a function when its files change.")
@option("--log-level", type=click.Choice(["debug", "info", "warning", "error"]), default="info")
@limit_options
def serve(log_level: str, **values: Any) -> None:
    """Run the agent, and serve the functions in each PATH.

    A PATH is a function's folder, a folder of such folders, or a single .py file. Each option can
    also be a variable, as in SLIMFN_PORT=9000.

    \b
    Examples:
      slimfn serve hello.py --watch
      slimfn serve functions/ --runtime docker
    """
    import trio

    from agent import app
    from agent.log import logging_to

    limits = Limits(**{name: values.pop(name) for name in _LIMITS})
    with logging_to(sys.stdout.fileno(), log_level):
        trio.run(app.serve, Settings(limits=limits, **values))
