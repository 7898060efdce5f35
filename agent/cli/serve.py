"""`slimfn serve`."""

import re
from pathlib import Path
from typing import Any

import click

from agent.cli.kubernetes import kubernetes_options
from agent.cli.limits import LIMITS, limit_options
from agent.cli.options import (
    data_dir_option,
    exposure_options,
    header_safe,
    http_url,
    listening_options,
    option,
    serving_options,
)
from agent.settings import DEFAULT_DEBUGPY_PORT, DEFAULT_PEER_PORT, DEFAULT_WS_PORT, Limits, Settings


def _origins(context: click.Context, parameter: click.Parameter, given: tuple[str, ...]) -> tuple[str, ...]:
    origins = tuple(part.strip().rstrip("/").lower() for text in given for part in text.split(",") if part)
    for origin in origins:
        if not re.fullmatch(r"\*|[a-z][a-z0-9+.-]*://[a-z0-9.:\[\]_-]+", origin):
            raise click.BadParameter(f"{origin!r} is neither * nor like https://example.com")
    return origins


def _debugpy_ports(
    context: click.Context, parameter: click.Parameter, given: tuple[str, ...]
) -> tuple[tuple[str, int], ...]:
    names: dict[int, str] = {}
    for text in given:
        found = re.fullmatch(r"([^:\s]+)(?::([0-9]{1,5}))?", text)
        if not found or not 0 < (port := int(found[2] or DEFAULT_DEBUGPY_PORT)) < 65536:
            raise click.BadParameter(f"{text!r} is not like hello or hello:{DEFAULT_DEBUGPY_PORT}")
        if names.setdefault(port, found[1]) != found[1]:
            raise click.BadParameter(f"two functions have the port {port}. Give each its own, as NAME:PORT.")
    return tuple((name, port) for port, name in names.items())


@click.command()
@click.argument(
    "paths", nargs=-1, type=click.Path(path_type=Path), metavar="[PATH]...", envvar="SLIMFN_PATHS"
)
@listening_options
@option(
    "--ws-port",
    type=click.IntRange(0, 65535),
    envvar=["SLIMFN_WS_PORT", "SlimFaas__WebSocketPort"],
    metavar="PORT",
    show_default=str(DEFAULT_WS_PORT),
    help="Where workers connect. 0 turns that off.",
)
@data_dir_option
@option(
    "--db",
    metavar="URL",
    show_default="SQLite in the data folder",
    help="A PostgreSQL database to share with other agents.",
)
@option(
    "--advertise",
    metavar="HOST",
    show_default="--host, or this machine's name",
    help="Where those agents reach this one.",
)
@option(
    "--peer-port",
    type=click.IntRange(0, 65535),
    metavar="PORT",
    show_default=f"{DEFAULT_PEER_PORT}, or a free one",
    help="Its port for them.",
)
@option("--token", callback=header_safe, show_default="made at the first start", help="For the API.")
@option("--worker-token", callback=header_safe, show_default="made at the first start", help="For /ws alone.")
@option("--no-auth", is_flag=True, help="Let this machine use the API without the token. On loopback only.")
@option("--public-url", callback=http_url, metavar="URL", help="The agent's address behind a proxy.")
@exposure_options
@option(
    "--cors-origin",
    "cors_origins",
    multiple=True,
    metavar="ORIGIN",
    callback=_origins,
    help="Let this site's pages call and wake functions; * lets all.",
)
@option(
    "--scrape-interval",
    type=click.FloatRange(0.1, 300),
    default=Settings.scrape_interval,
    metavar="SECONDS",
    help="How often samples are taken for triggers.",
)
@option(
    "--keep-revisions",
    type=click.IntRange(1, 1000),
    default=Settings.keep_revisions,
    metavar="N",
    help="How many of each function's revisions are kept for a rollback.",
)
@option(
    "--secret-key-file",
    type=click.Path(path_type=Path),
    metavar="FILE",
    help="Encrypt stored secrets with the key in this file, which is made if it is missing.",
)
@option("--watch", is_flag=True, help="Reload a function when its files change.")
@option("--access-log", is_flag=True, help="Log one line for each call.")
@option(
    "--debug",
    is_flag=True,
    help="Log each call, return tracebacks, and stop at breakpoint(). On loopback only.",
)
@option(
    "--debugpy",
    "debugpy_ports",
    multiple=True,
    metavar="NAME[:PORT]",
    callback=_debugpy_ports,
    help=f"With --debug, let an editor attach to this function, by default on port {DEFAULT_DEBUGPY_PORT}.",
)
@serving_options
@kubernetes_options
@limit_options(*LIMITS)
def serve(log_level: str, log_format: str, access_log: bool, **values: Any) -> None:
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
    from agent.cli.log_setup import reporting
    from agent.clock import RunningClock

    if values["debugpy_ports"] and not values["debug"]:
        raise click.UsageError("--debugpy needs --debug.")
    limits = Limits(**{name: values.pop(name) for name in LIMITS})
    with reporting("slimfn", log_level, log_format, log_calls=access_log or values["debug"]):
        trio.run(app.serve, Settings(limits=limits, **values), clock=RunningClock())
