"""Run the benchmarks and print a Markdown table."""

import os
import platform
from contextlib import redirect_stdout
from typing import Any, TextIO
from urllib.parse import urlsplit

import click

from benchmarks import (
    against_fn,
    against_servers,
    bare_fdk,
    cold_start,
    footprint,
    many_functions,
    queued_calls,
    scaling_tick,
    shared_queue,
    warm_calls,
    workers,
)
from benchmarks.figures import Plan, table
from benchmarks.plot import plot

# A suite takes a Plan and yields Figures.
SUITES = {
    "fn": against_fn.measure,
    "servers": against_servers.measure,
    "counts": against_servers.count,
    "fdk": bare_fdk.measure,
    "footprint": footprint.measure,
    "many": many_functions.measure,
    "warm": warm_calls.measure,
    "cold": cold_start.measure,
    "queue": queued_calls.measure,
    "workers": workers.measure,
    "scaling": scaling_tick.measure,
    "postgres": shared_queue.measure,
}


def on_loopback(context: click.Context, option: click.Parameter, url: str | None) -> str | None:
    if url and urlsplit(url).hostname not in ("127.0.0.1", "::1", "localhost"):
        raise click.BadParameter("load is sent only to 127.0.0.1, [::1] or localhost")
    return url


@click.command(help=__doc__, context_settings={"show_default": True})
@click.argument("suites", nargs=-1, type=click.Choice(list(SUITES)))
@click.option("--seconds", type=click.IntRange(1, 60), default=3, help="Length of each load run.")
@click.option("--warm-up", type=click.IntRange(1, 60), default=2, help="Seconds of load before each run.")
@click.option("--starts", type=click.IntRange(1, 100), default=9, help="Cold starts to take the median of.")
@click.option("--backlog", type=click.IntRange(1000, 10**6), default=100_000, help="Calls in a long queue.")
@click.option("--functions", type=click.IntRange(12, 10**4), default=1000, help="Functions to scale.")
@click.option("--peer", metavar="URL", callback=on_loopback, help="An Fn server on the same engine.")
@click.option(
    "--unpaused-peer", metavar="URL", callback=on_loopback, help="Another, which pauses no container."
)
@click.option("--plot", "svg", type=click.File("w"), help="Draw the figures against Fn into this SVG file.")
def main(suites: tuple[str, ...], svg: TextIO | None, **options: Any) -> None:
    base_image = os.environ.get("DOCKER_HOST") and os.environ.get("SLIMFN_TEST_IMAGE")
    if not base_image:
        click.echo("Leaving out containers: DOCKER_HOST and SLIMFN_TEST_IMAGE are not both set.", err=True)
    plan = Plan(base_image=base_image, **options)

    figures = []
    with redirect_stdout(None):  # the harness prints each agent's output
        for suite in suites or SUITES:
            for figure in SUITES[suite](plan):
                click.echo(f"{figure.name}: {figure}", err=True)
                figures.append(figure)

    click.echo(f"\nPython {platform.python_version()}, {platform.system()}, {os.cpu_count()} cores\n")
    click.echo(table(figures))
    if svg:
        svg.write(plot(figures))


if __name__ == "__main__":
    main()
