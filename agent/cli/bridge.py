"""`slimfn bridge`."""

from pathlib import Path
from typing import Any

import click

from agent.cli.limits import limit_options
from agent.cli.options import data_dir_option, header_safe, hosting_options, option, tls_ca_option
from agent.errors import UserError
from agent.settings import Limits, Settings


@click.command()
@click.argument("url")
@click.argument("paths", nargs=-1, type=click.Path(path_type=Path), metavar="[PATH]...")
@option("--image", "images", multiple=True, metavar="[NAME=]IMAGE", help="An Fn image to run.")
@option("--token", envvar="SLIMFN_WORKER_TOKEN", callback=header_safe, help="The gateway's worker token.")
@tls_ca_option
@option(
    "--capacity",
    type=click.IntRange(1, 100_000),
    metavar="N",
    show_default="each function's max_replicas times its concurrency",
    help="Calls to take at a time. Bridges of one function must agree.",
)
@limit_options("drain_timeout")
@data_dir_option
@hosting_options
def bridge(
    url: str,
    images: tuple[str, ...],
    token: str | None,
    tls_ca: Path | None,
    capacity: int | None,
    drain_timeout: float,
    log_level: str,
    log_format: str,
    **values: Any,
) -> None:
    """Run functions here, as workers of the SlimFaas or slimfn at URL.

    The bridge connects outwards, so it works from behind NAT. Each function is registered under its
    plain name.

    \b
    Examples:
      slimfn bridge ws://127.0.0.1:5003/ws functions/
      slimfn bridge wss://faas.example.com/ws --image acme/resize:3 --capacity 2
    """
    import trio

    from agent.bridge.service import Gateway, run_bridge
    from agent.cli.log_setup import reporting
    from agent.cli.tls import trusting
    from agent.clock import RunningClock
    from agent.functions.discovery import discover
    from agent.functions.func_yaml import image_function
    from agent.observability.log import log

    settings = Settings(limits=Limits(drain_timeout=drain_timeout), **values)
    if not (settings.paths or images):
        raise click.UsageError("Give a PATH or an --image.")
    with reporting("slimfn-bridge", log_level, log_format):
        if tls_ca and not url.lower().startswith("wss://"):
            raise UserError("--tls-ca has no effect without TLS. Give a wss:// URL.")
        gateway = Gateway(url, token, capacity, trusting(tls_ca) if tls_ca else None)
        specs = discover(settings.paths, settings.limits.max_config_file, log.warning)
        specs += [image_function(*_name_and_image(given)) for given in images]
        names = [spec.fn.name for spec in specs]
        for name in filter(lambda name: names.count(name) > 1, names):
            raise UserError(f"two functions would be registered as {name!r}. Rename one.")
        trio.run(run_bridge, gateway, specs, settings, clock=RunningClock())


def _name_and_image(given: str) -> tuple[str, str]:
    name, _, image = given.rpartition("=")
    return name or image.partition("@")[0].rpartition("/")[2].partition(":")[0], image
