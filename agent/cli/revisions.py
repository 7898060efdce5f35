"""`slimfn history` and `slimfn rollback`."""

from typing import TYPE_CHECKING
from urllib.parse import quote

import click

from agent.cli.options import app_option, function_names, json_option, qualified, with_agent
from agent.cli.output import print_json, print_table, say
from agent.cli.rollout import no_check_option, require_passed, roll_out

if TYPE_CHECKING:
    from agent.cli.client import AgentClient


@click.command()
@click.argument("name", shell_complete=function_names)
@app_option
@json_option
@with_agent
def history(agent: "AgentClient", name: str, app: str | None, as_json: bool) -> None:
    """List the revisions of the function NAME, the newest first.

    \b
    Examples:
      slimfn history hello
      slimfn history orders.shop --json
    """
    revisions = agent.ask("GET", _path(name, app, "revisions"))["items"]
    if as_json:
        print_json(revisions)
        return
    rows = [
        (
            f"{each['revision']} (current)" if each["current"] else each["revision"],
            each["created_at"][:19] + "Z",
            each["token"] or "-",
            ", ".join(each["changes"]),
        )
        for each in revisions
    ]
    print_table([("REVISION", "CREATED", "TOKEN", "CHANGED"), *rows])
    for each in (each for each in revisions if each["rolled_back_to_by"]):
        say(f"The token {each['rolled_back_to_by']} has rolled back to revision {each['revision']}.")


@click.command()
@click.argument("name", shell_complete=function_names)
@app_option
@click.option("--to", type=click.IntRange(1, 10**9), metavar="N", help="The revision, if not the one before.")
@no_check_option
@with_agent
def rollback(agent: "AgentClient", name: str, app: str | None, to: int | None, no_check: bool) -> None:
    """Take the function NAME back to the revision that the current one replaced. Nothing is built.

    \b
    Examples:
      slimfn rollback hello
      slimfn rollback hello --to 3
    """
    result = roll_out(agent, "POST", _path(name, app, "rollback"), {"to": to, "check": not no_check})
    require_passed(result)
    for function in result["functions"]:
        say(f"{function['name']} is at revision {function['revision']}.")


def _path(name: str, app: str | None, part: str) -> str:
    return f"/v2/functions/{quote(qualified(name, app), safe='')}/{part}"
