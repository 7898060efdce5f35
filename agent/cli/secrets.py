"""`slimfn secret`."""

import sys
from typing import TYPE_CHECKING
from urllib.parse import quote

import click

from agent.cli.options import json_option, option, with_agent
from agent.cli.output import print_json, print_table, say, say_on_stderr, warn
from agent.cli.rollout import no_check_option, require_passed, roll_out
from agent.errors import UserError

if TYPE_CHECKING:
    from agent.cli.client import AgentClient

_app_option = option("--app", metavar="APP", show_default="all apps", help="The one app that it is for.")


@click.group()
def secret() -> None:
    """Set, list and delete the secrets that func.yaml names, as in `secrets: [STRIPE_KEY]`.

    \b
    Examples:
      slimfn secret set STRIPE_KEY
      slimfn secret set TLS_KEY --app shop < server.key
    """


@secret.command("set", context_settings={"ignore_unknown_options": True})
@click.argument("name")
@click.argument("extra", nargs=-1, metavar="")
@_app_option
@no_check_option
@with_agent
def set_secret(
    agent: "AgentClient", name: str, extra: tuple[str, ...], app: str | None, no_check: bool
) -> None:
    """Store the secret NAME, and replace the replicas that use it. The value comes from stdin or a prompt.

    \b
    Examples:
      slimfn secret set STRIPE_KEY
      slimfn secret set TLS_KEY --app shop < server.key
    """
    if extra or "=" in name:  # neither is repeated, since it may be the value
        raise click.UsageError(
            "Give only NAME. The value comes from stdin or a prompt, so that no history holds it."
        )
    body = {"value": _read_value(name), "check": not no_check}
    require_passed(roll_out(agent, "PUT", _path(name, app), body))
    say(f"Set {name} for {f'the app {app}' if app else 'all apps'}.")


@secret.command("list")
@option("--app", metavar="APP", help="Only those that this app's functions can have.")
@json_option
@with_agent
def list_secrets(agent: "AgentClient", app: str | None, as_json: bool) -> None:
    """List the secrets and the functions that use them. No value is shown.

    \b
    Example:
      slimfn secret list
    """
    secrets = [
        each for each in agent.ask("GET", "/v2/secrets")["items"] if not app or each["app"] in (None, app)
    ]
    if as_json:
        print_json(secrets)
    elif secrets:
        rows = [
            (each["name"], each["app"] or "(all)", each["updated_at"][:19] + "Z", " ".join(each["used_by"]))
            for each in secrets
        ]
        print_table([("NAME", "APP", "SET", "USED BY"), *rows])
    else:
        say_on_stderr("No secrets are set. Try: slimfn secret set NAME")


@secret.command()
@click.argument("name")
@_app_option
@with_agent
def delete(agent: "AgentClient", name: str, app: str | None) -> None:
    """Delete the secret NAME. Replicas that are running keep its value.

    \b
    Example:
      slimfn secret delete STRIPE_KEY
    """
    result = agent.ask("DELETE", _path(name, app))
    say(f"Deleted {name}.")
    if result["replaced_for"]:
        say(f"The {name} that is for all apps now goes to {', '.join(result['replaced_for'])}.")
    if missed_by := result["missed_by"]:
        warn(f"no new replica of {', '.join(missed_by)} can start until it is set again")


def _read_value(name: str) -> str:
    from agent.functions.model import MAX_SECRET_SIZE

    if sys.stdin.isatty():
        return str(click.prompt(f"Value of {name}", hide_input=True, err=True))
    data = sys.stdin.buffer.read(MAX_SECRET_SIZE + 3)
    if len(data) > MAX_SECRET_SIZE + 2:
        raise UserError(f"a secret holds up to {MAX_SECRET_SIZE} bytes")
    try:
        text = data.decode("utf-8-sig")
    except UnicodeDecodeError as error:
        raise UserError(
            "a secret becomes a variable, so it must be UTF-8 text. Encode it, as with base64."
        ) from error
    if not (value := text[:-2] if text.endswith("\r\n") else text.removesuffix("\n")):  # as `echo` adds
        raise UserError("stdin is empty, so there is no value to set")
    return value


def _path(name: str, app: str | None) -> str:
    from agent.cli.client import with_query

    if not name:
        raise click.UsageError("NAME is empty.")
    return with_query(f"/v2/secrets/{quote(name, safe='')}", app=app)
