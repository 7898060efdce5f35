"""`slimfn queue`."""

from typing import TYPE_CHECKING
from urllib.parse import quote

import click

from agent.cli.options import function_names, json_option, option, with_agent
from agent.cli.output import counted, print_details, print_json, print_table, say, say_on_stderr

if TYPE_CHECKING:
    from agent.cli.client import AgentClient

STATES = ("queued", "running", "deferred", "retrying", "succeeded", "dead")

_BULK_TIMEOUT = 3600

_function_option = click.option(
    "--function", "-f", metavar="NAME", shell_complete=function_names, help="Only this function's calls."
)
_state_option = click.option("--state", type=click.Choice(STATES), default="dead", show_default=True)
_all_option = click.option("--all", "everything", is_flag=True, help="Those of all functions.")


@click.group(invoke_without_command=True)
@click.pass_context
def queue(context: click.Context) -> None:
    """See async calls, and retry or purge dead letters.

    \b
    Examples:
      slimfn queue                         # the same as `slimfn queue status`
      slimfn queue list
      slimfn queue retry --function resize
    """
    if context.invoked_subcommand is None:
        with status.make_context("status", [], context) as own:
            status.invoke(own)


@queue.command()
@json_option
@with_agent
def status(agent: "AgentClient", as_json: bool) -> None:
    """Count each function's calls by state.

    \b
    Example:
      slimfn queue status --json
    """
    items = agent.ask("GET", "/v2/queue")["items"]
    if as_json:
        print_json(items)
    elif items:
        rows = [
            (item["function"] + ("" if item["offered"] else " (gone)"), *map(item["calls"].get, STATES))
            for item in items
        ]
        print_table([("FUNCTION", *map(str.upper, STATES)), *rows])
    else:
        say_on_stderr(f"No calls are on record. Try: curl -i -d hello {agent.url}/async-function/NAME")


@queue.command("list")
@_function_option
@_state_option
@option("--limit", "-n", type=click.IntRange(1, 1000), default=100, metavar="N")
@json_option
@with_agent
def list_calls(agent: "AgentClient", function: str | None, state: str, limit: int, as_json: bool) -> None:
    """List dead letters, or calls in another state, oldest first.

    \b
    Examples:
      slimfn queue list
      slimfn queue list --function resize --state retrying
    """
    from agent.cli.client import with_query

    calls = agent.ask("GET", with_query("/v2/queue/calls", function=function, state=state, limit=limit))[
        "items"
    ]
    if as_json:
        print_json(calls)
    elif calls:
        rows = [
            (
                c["id"],
                c["function"],
                c.get("revision") or "",
                c["accepted_at"][:19] + "Z",
                len(c["tries"]),
                c["problem"] or "",
            )
            for c in calls
        ]
        print_table([("ID", "FUNCTION", "REVISION", "ACCEPTED", "TRIES", "PROBLEM"), *rows])
    else:
        say_on_stderr("No dead letters." if state == "dead" else f"No calls are in the state {state}.")


@queue.command()
@click.argument("call_id", metavar="ID")
@json_option
@with_agent
def show(agent: "AgentClient", call_id: str, as_json: bool) -> None:
    """Show one call: its request, its tries, and its result or traceback.

    \b
    Example:
      slimfn queue show 0193e5a1-7c2f-7b1e-9d44-5f0c8a6e21b7
    """
    call = agent.ask("GET", _path(call_id))
    if as_json:
        print_json(call)
    else:
        print_details(call | {"traceback": (call.get("traceback") or "").splitlines() or None})


@queue.command()
@click.argument("call_ids", nargs=-1, metavar="[ID]...")
@_function_option
@_all_option
@with_agent
def retry(agent: "AgentClient", call_ids: tuple[str, ...], function: str | None, everything: bool) -> None:
    """Give dead letters a new set of tries.

    \b
    Examples:
      slimfn queue retry 0193e5a1-7c2f-7b1e-9d44-5f0c8a6e21b7
      slimfn queue retry --function resize
    """
    from agent.cli.client import with_query

    _require_one_choice(call_ids, function, everything)
    paths = [_path(each) + "/retry" for each in call_ids] or [
        with_query("/v2/queue/retry", function=function)
    ]
    count = sum(agent.ask("POST", path, patience=_BULK_TIMEOUT)["count"] for path in paths)
    say(f"Queued {counted(count, 'call')} again.")


@queue.command()
@click.argument("call_ids", nargs=-1, metavar="[ID]...")
@_function_option
@_all_option
@_state_option
@option("--yes", "-y", is_flag=True, help="Do not ask before removing many.")
@with_agent
def purge(
    agent: "AgentClient",
    call_ids: tuple[str, ...],
    function: str | None,
    everything: bool,
    state: str,
    yes: bool,
) -> None:
    """Remove dead letters, or calls in another state, for good.

    \b
    Examples:
      slimfn queue purge --all --yes
      slimfn queue purge --function resize --state queued
    """
    from agent.cli.client import with_query

    _require_one_choice(call_ids, function, everything)
    if not (call_ids or yes):
        click.confirm(f"Remove every {state} call of {function or 'all functions'}?", abort=True, err=True)
    paths = list(map(_path, call_ids)) or [with_query("/v2/queue/calls", function=function, state=state)]
    count = sum(agent.ask("DELETE", path, patience=_BULK_TIMEOUT)["count"] for path in paths)
    say(f"Removed {counted(count, 'call')}.")


def _path(call_id: str) -> str:
    if not call_id:  # which would mean all of them
        raise click.UsageError("An ID is empty.")
    return f"/v2/queue/calls/{quote(call_id, safe='')}"


def _require_one_choice(call_ids: tuple[str, ...], function: str | None, everything: bool) -> None:
    if sum(map(bool, (call_ids, function, everything))) != 1:
        raise click.UsageError("Give either IDs, --function or --all.")
