"""`slimfn manifests`, `slimfn sidecar`, and the options that `serve` has for a cluster."""

import re
import sys
from pathlib import Path
from typing import Any

import click

from agent.cli.limits import limit_options
from agent.cli.options import http_url, listening_options, option, together
from agent.settings import Limits, Settings


def _label(context: click.Context, parameter: click.Parameter, name: str | None) -> str | None:
    if name is not None and not re.fullmatch(r"[a-z0-9]([a-z0-9-]{0,61}[a-z0-9])?", name):
        raise click.BadParameter("must be up to 63 small letters, digits and -, with no - at either end")
    return name


kubernetes_options = together(
    option("--namespace", callback=_label, show_default="that of the credentials", help="On Kubernetes."),
    option(
        "--sidecar-image", metavar="IMAGE", help="The agent's own image, to run beside Fn images in pods."
    ),
    option("--service-url", callback=http_url, metavar="URL", help="Where pods reach the agents."),
)


@click.command()
@option("--image", required=True, metavar="IMAGE", help="The agent's image, built from deploy/Dockerfile.")
@option("--namespace", default="default", callback=_label, help="Where the agents and functions run.")
@option("--name", default="slimfn", callback=_label, help="Of the Service, and of all the rest.")
@option(
    "--service-port", type=click.IntRange(1, 65535), default=Settings.port, metavar="PORT", help="For calls."
)
@option("--token-secret", metavar="NAME", show_default="--name", help="Has `token` and `worker-token`.")
@option("--db-secret", metavar="NAME", help="Has PostgreSQL's `url`. Without it, one agent has a volume.")
@option(
    "--replicas", type=click.IntRange(min=1), metavar="N", show_default="3 with --db-secret", help="Agents."
)
@option("--volume-size", type=click.IntRange(min=1), default=8, metavar="GIB", help="For the data folder.")
def manifests(**values: Any) -> None:
    """Print what a Kubernetes cluster needs to run the agent.

    \b
    Examples:
      slimfn manifests --image ghcr.io/acme/slimfn:1 | kubectl apply -f -
      slimfn manifests --image ghcr.io/acme/slimfn:1 --namespace shop --db-secret slimfn-db
    """
    from agent.runtimes.kubernetes.manifests import Installation, as_yaml

    click.echo(as_yaml(Installation(**values)), nl=False)


@click.command()
@option("--name", default="function", help="The function's name, for the log.")
@option(
    "--socket-dir", type=click.Path(path_type=Path), default="/tmp/iofs", help="Shared with the function."
)
@listening_options
@option("--probe-port", type=click.IntRange(1, 65535), default=8081, metavar="PORT", help="For the kubelet.")
@option(
    "--timeout",
    type=click.FloatRange(min=0, min_open=True),
    default=30,
    metavar="SECONDS",
    help="For calls that do not come from an agent.",
)
@option(
    "--concurrency",
    type=click.IntRange(1, 1_000_000),
    default=1,
    metavar="N",
    help="Calls at a time. More than 1 needs slimfn's FDK.",
)
@option(
    "--max-body", type=click.IntRange(min=1), default=Limits.max_body, metavar="BYTES", help="Of a request."
)
@limit_options("max_head", "start_timeout", "drain_timeout")
def sidecar(
    name: str,
    socket_dir: Path,
    host: str,
    port: int,
    probe_port: int,
    timeout: float,
    concurrency: int,
    **limits: Any,
) -> None:
    """Answer HTTP for an Fn container in the same pod.

    The agent puts this in the pods that it makes. The function must listen at lsnr.sock in
    --socket-dir.

    \b
    Examples:
      slimfn sidecar --socket-dir /tmp/iofs --host 0.0.0.0
    """
    import trio

    from agent.clock import RunningClock
    from agent.observability.log import logging_to
    from agent.runtimes.kubernetes.sidecar.service import run_sidecar

    with logging_to(sys.stdout.fileno(), "info"):
        ports = port, probe_port
        trio.run(
            run_sidecar,
            name,
            socket_dir,
            timeout,
            host,
            ports,
            Limits(**limits),
            concurrency,
            clock=RunningClock(),
        )
