"""`slimfn token`."""

import re
from typing import TYPE_CHECKING
from urllib.parse import quote

import click

from agent.cli.options import json_option, option, with_agent
from agent.cli.output import counted, print_json, print_table, say, say_on_stderr, warn
from agent.errors import UserError

if TYPE_CHECKING:
    from agent.cli.client import AgentClient

_SECONDS = {"s": 1, "m": 60, "h": 3600, "d": 86400, "w": 7 * 86400}


def _duration(context: click.Context, parameter: click.Parameter, text: str | None) -> int | None:
    if text is None:
        return None
    if not (found := re.fullmatch("([1-9][0-9]{0,8})([smhdw])", text)):
        raise click.BadParameter(f"{text!r} is not a time like 90s, 15m, 12h, 30d or 2w")
    return int(found[1]) * _SECONDS[found[2]]


@click.group()
def token() -> None:
    """Make, list and revoke tokens that can do less than everything.

    \b
    Examples:
      slimfn token create acme --scope call:resize --expires 30d
      slimfn token revoke acme
    """


@token.command()
@click.argument("name")
@click.argument("more_scopes", nargs=-1, metavar="")
@click.option("--scope", "scopes", multiple=True, required=True, metavar="SCOPE...", help="What it may do.")
@option("--expires", callback=_duration, metavar="TIME", show_default="never", help="As in 12h or 30d.")
@with_agent
def create(
    agent: "AgentClient",
    name: str,
    scopes: tuple[str, ...],
    more_scopes: tuple[str, ...],
    expires: int | None,
) -> None:
    """Make a token, and print it. The agent keeps only its hash, so it cannot be shown again.

    \b
    Scopes:
      call:FUNCTION  call that function, though it is private (call:*.APP for a whole app)
      read           see lists, status, logs, metrics and the dashboard
      worker:NAME    register as a worker under that name
      event:NAME     publish that event, or hear it as a worker
      admin          everything

    \b
    Examples:
      slimfn token create acme --scope call:resize --expires 30d
      slimfn token create laptop --scope worker:mailer event:order-created
    """
    made = agent.ask(
        "POST", "/v2/tokens", {"name": name, "scopes": scopes + more_scopes, "expires_in": expires}
    )
    for warning in made["warnings"]:
        warn(warning)
    say(made["token"])


@token.command("list")
@json_option
@with_agent
def list_tokens(agent: "AgentClient", as_json: bool) -> None:
    """List the tokens that have been made, with their scopes.

    \b
    Example:
      slimfn token list --json
    """
    tokens = agent.ask("GET", "/v2/tokens")["items"]
    if as_json:
        print_json(tokens)
    elif tokens:
        rows = [
            (
                each["name"],
                " ".join(each["scopes"]),
                each["created_at"][:19] + "Z",
                "expired"
                if each["expired"]
                else each["expires_at"][:19] + "Z"
                if each["expires_at"]
                else "never",
            )
            for each in tokens
        ]
        print_table([("NAME", "SCOPES", "CREATED", "EXPIRES"), *rows])
    else:
        say_on_stderr("No tokens have been made. Try: slimfn token create NAME --scope read")


@token.command()
@click.argument("name")
@with_agent
def revoke(agent: "AgentClient", name: str) -> None:
    """End a token at once, on every agent. Its workers, streams and dashboard sessions end too.

    \b
    Example:
      slimfn token revoke acme
    """
    if not name:
        raise click.UsageError("NAME is empty.")
    if behind := agent.ask("DELETE", f"/v2/tokens/{quote(name, safe='')}")["unconfirmed_agents"]:
        problem = f"{counted(behind, 'agent')} did not confirm it"
        raise UserError(
            f"{name} is revoked, but {problem}. An agent accepts it until it reaches the database."
        )
    say(f"Revoked {name}.")
