"""`slimfn list`, `inspect`, `logs` and `delete`."""

import json
import time
from typing import TYPE_CHECKING, Any

import click

from agent.cli.options import app_option, function_names, json_option, option, qualified, with_agent
from agent.cli.output import counted, print_details, print_json, print_table, say, say_on_stderr
from agent.errors import UserError, suggestion
from agent.scaling.explanation import explain

if TYPE_CHECKING:
    from agent.cli.client import AgentClient


@click.command("list")
@option("--app", metavar="APP", help="Only this app's functions.")
@json_option
@with_agent
def list_functions(agent: "AgentClient", app: str | None, as_json: bool) -> None:
    """List the agent's functions.

    \b
    Examples:
      slimfn list
      slimfn list --app shop --json
    """
    if app:
        _find_app(agent, app)
    functions = [f for f in agent.ask("GET", "/v2/functions")["items"] if app in (None, f["app"])]
    if as_json:
        print_json(functions)
    elif functions:
        rows = [
            (f["name"], f["app"], f["origin"], f["runs_as"], len(f["replicas"]), f["url"]) for f in functions
        ]
        print_table([("NAME", "APP", "ORIGIN", "RUNS AS", "REPLICAS", "URL"), *rows])
    else:
        say_on_stderr("No functions yet. Try: slimfn init hello && slimfn deploy hello")


@click.command()
@click.argument("name", shell_complete=function_names)
@app_option
@json_option
@with_agent
def inspect(agent: "AgentClient", name: str, app: str | None, as_json: bool) -> None:
    """Show the settings and replicas of the function NAME, and why it has so many.

    \b
    Examples:
      slimfn inspect hello
      slimfn inspect orders.shop --json
    """
    function = agent.function(qualified(name, app))
    if as_json:
        print_json(function)
    else:
        print_details(function | {"scaling": function["scaling"] and list(explain(function["scaling"]))})


@click.command()
@click.argument("name", required=False, shell_complete=function_names)
@app_option
@option(
    "--call", "--call-id", "call_id", metavar="ID", help="Only the lines of the call with this Fn-Call-Id."
)
@option("--follow", "-f", is_flag=True, help="Keep printing new lines.")
@option("--tail", "-n", type=click.IntRange(0, 10**8), metavar="N", help="Start N lines from the end.")
@json_option
@with_agent
def logs(
    agent: "AgentClient",
    name: str | None,
    app: str | None,
    call_id: str | None,
    follow: bool,
    tail: int | None,
    as_json: bool,
) -> None:
    """Print the latest output of the function NAME, or of all.

    \b
    Examples:
      slimfn logs hello -f
      slimfn logs --call 01JFM3V8Q2K7T9B4XW6ZD5HN0C
    """
    from agent.cli.client import Payload, with_query

    function = name and qualified(name, app)
    target = with_query("/v2/logs", function=function, call_id=call_id, tail=tail, follow=int(follow))
    with agent.open("GET", target, Payload()) as response:
        agent.require_success(response)
        line = None
        for line in map(json.loads, response):
            say(json.dumps(line) if as_json else _log_line(line))
    if follow:
        say_on_stderr("The agent has stopped.")
    elif line is None and not as_json:
        say_on_stderr("No lines. The agent keeps only the latest, and none from before it started.")


@click.command()
@click.argument("name", required=False, shell_complete=function_names)
@click.option("--app", metavar="APP", help="The function's app; with no NAME, the app to delete.")
@option("--yes", "-y", is_flag=True, help="Do not ask before deleting a whole app.")
@with_agent
def delete(agent: "AgentClient", name: str | None, app: str | None, yes: bool) -> None:
    """Delete the function NAME, or a whole app. Running calls finish.

    \b
    Examples:
      slimfn delete hello
      slimfn delete --app shop --yes
    """
    from agent.cli.client import Payload

    if name:
        function = agent.function(qualified(name, app))
        if function["runs_as"] == "worker":
            raise UserError(f"{name!r} is served by workers, and goes when the last of them is stopped.")
        path, what = f"/v2/fns/{function['id']}", f"{function['name']} from the app {function['app']}"
    elif app:
        path, what = f"/v2/apps/{_find_app(agent, app)['id']}", f"the app {app}"
        if not yes:
            click.confirm(f"Delete {what} and all its functions?", abort=True, err=True)
    else:
        raise click.UsageError("Name a function, or an app with --app.")
    with agent.open("DELETE", path, Payload()) as response:
        agent.require_success(response)
    say(f"Deleted {what}.")
    if count := int(response.getheader("Slimfn-Dead-Letters", 0)):
        say(f"Kept {counted(count, 'unfinished call')} as dead letters. See `slimfn queue list`.")


def _find_app(agent: "AgentClient", name: str) -> Any:
    from agent.cli.client import with_query

    if found := agent.ask("GET", with_query("/v2/apps", name=name))["items"]:
        return found[0]
    known = {function["app"] for function in agent.ask("GET", "/v2/functions")["items"]}
    raise UserError(f"no app is named {name!r}.{suggestion(name, known)}")


def _log_line(line: dict[str, Any]) -> str:
    clock = time.strftime("%H:%M:%S", time.localtime(line["time"]))
    level = "" if line["level"] == "info" else f" {line['level']}:"
    revision = f" rev {line['revision']}" if line.get("revision") else ""
    origin = " ".join(filter(None, (line["function"], line["call_id"])))
    return f"{clock}{level}{revision} [{origin}] {line['message']}"
