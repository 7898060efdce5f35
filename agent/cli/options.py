"""Options that several commands declare in the same way."""

import functools
import ipaddress
from collections.abc import Callable
from contextlib import suppress
from pathlib import Path
from typing import Any, TypeVar

import click

from agent.errors import UserError
from agent.settings import DEFAULT_BASE_IMAGE, Network, Settings, default_data_dir

F = TypeVar("F", bound=Callable[..., Any])


def option(flag: str, *other_names: str, **attributes: Any) -> Callable[[F], F]:
    """An option that can also be given as a variable: SLIMFN_DATA_DIR for --data-dir."""
    variable = "SLIMFN_" + flag.removeprefix("--").upper().replace("-", "_")
    attributes = {"envvar": variable, "show_default": True, **attributes}
    return click.option(flag, *other_names, **attributes)


def together(*options: Callable[[Any], Any]) -> Callable[[F], F]:
    return lambda command: functools.reduce(lambda inner, add: add(inner), reversed(options), command)


def header_safe(context: click.Context, parameter: click.Parameter, token: str | None) -> str | None:
    if token is not None and not (token.isascii() and token.isprintable() and token.split() == [token]):
        raise click.BadParameter("must be printable ASCII, with no space")
    return token


def http_url(context: click.Context, parameter: click.Parameter, url: str | None) -> str | None:
    if url is not None and not url.startswith(("http://", "https://")):
        raise click.BadParameter("must start with http:// or https://")
    return url and url.rstrip("/")


def _networks(
    context: click.Context, parameter: click.Parameter, given: tuple[str, ...]
) -> tuple[Network, ...]:
    try:
        return tuple(map(ipaddress.ip_network, " ".join(given).replace(",", " ").split()))
    except ValueError as error:
        raise click.BadParameter(f"{error}. Give an address or a network, as in 10.0.0.0/8.") from error


data_dir_option = option(
    "--data-dir",
    type=click.Path(path_type=Path),
    default=default_data_dir,
    show_default="~/.local/share/slimfn",
    help="Where the agent keeps its state.",
)
base_image_option = option(
    "--base-image",
    metavar="IMAGE",
    show_default=DEFAULT_BASE_IMAGE,
    help="Image to build Python functions on.",
)
json_option = option("--json", "as_json", is_flag=True, help="Print JSON.")
app_option = option("--app", metavar="APP", help="The function's app, if its name alone is not enough.")

listening_options = together(
    option("--host", default=Settings.host, help="Address to listen on."),
    option(
        "--port",
        type=click.IntRange(0, 65535),
        default=Settings.port,
        metavar="PORT",
        help="0 picks a free one.",
    ),
)
exposure_options = together(
    option(
        "--tls-cert", type=click.Path(path_type=Path), metavar="FILE", help="Use TLS on both ports (PEM)."
    ),
    option("--tls-key", type=click.Path(path_type=Path), metavar="FILE", help="That certificate's key."),
    option(
        "--trusted-proxy",
        "trusted_proxies",
        multiple=True,
        metavar="NETWORK",
        callback=_networks,
        help="Believe X-Forwarded-* and Forwarded from this address or network.",
    ),
)
tls_ca_option = option(
    "--tls-ca",
    type=click.Path(path_type=Path),
    metavar="FILE",
    help="Trust this certificate authority, in place of the system's.",
)
_socket_options = together(
    option(
        "--socket-dir", type=click.Path(path_type=Path), help="Folder for sockets, if not the temporary one."
    ),
    option(
        "--socket-volume", metavar="NAME", help="The volume at --socket-dir, for an agent in a container."
    ),
)
_replica_options = together(
    base_image_option,
    option("--network", "networks", multiple=True, metavar="NAME", help="For containers that name none."),
    option(
        "--replica-port",
        type=click.IntRange(0, 65535),
        default=0,
        metavar="PORT",
        show_default="a free one",
        help="Where functions call back.",
    ),
    option(
        "--max-memory",
        type=click.IntRange(min=1),
        metavar="MB",
        show_default="90% of the machine's",
        help="The most that all replicas' `memory` may add up to.",
    ),
    option("--log-level", type=click.Choice(["debug", "info", "warning", "error"]), default="info"),
    option("--log-format", type=click.Choice(["text", "json"]), default="text"),
)


def _runtime_options(*runtimes: str) -> Callable[[F], F]:
    choice = click.Choice(["process", "docker", *runtimes])
    return together(
        option("--runtime", type=choice, default=Settings.runtime, help="How to run functions."),
        _socket_options,
    )


runtime_options = _runtime_options()
hosting_options = together(runtime_options, _replica_options)
serving_options = together(_runtime_options("kubernetes"), _replica_options)


def with_agent(command: Callable[..., None]) -> Callable[..., None]:
    """Give the command, as its first argument, a client of the agent that the options point to."""

    @option("--url", callback=http_url, show_default="the local agent's", help="The agent's address.")
    @option("--token", callback=header_safe, show_default="the local agent's", help="The agent's token.")
    @tls_ca_option
    @data_dir_option
    @functools.wraps(command)
    def connected(
        url: str | None, token: str | None, tls_ca: Path | None, data_dir: Path, **values: Any
    ) -> None:
        from agent.cli.client import AgentClient

        command(AgentClient.find(url, token, data_dir, tls_ca), **values)

    return connected


def qualified(name: str, app: str | None) -> str:
    return f"{name}.{app}" if app else name


def function_names(context: click.Context, parameter: click.Parameter, typed: str) -> list[str]:
    """For shell completion, which must never fail or hang."""
    from agent.cli.client import AgentClient

    given = context.params
    with suppress(UserError):
        agent = AgentClient.find(
            given.get("url"),
            given.get("token"),
            given.get("data_dir") or default_data_dir(),
            given.get("tls_ca"),
        )
        functions = agent.ask("GET", "/v2/functions", patience=1)["items"]
        return [name for f in functions if (name := f["url"].rpartition("/")[2]).startswith(typed)]
    return []
