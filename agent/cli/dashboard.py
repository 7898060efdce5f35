"""`slimfn dashboard`."""

from typing import TYPE_CHECKING

import click

from agent.cli.options import with_agent
from agent.cli.output import say

if TYPE_CHECKING:
    from agent.cli.client import AgentClient


@click.command()
@with_agent
def dashboard(agent: "AgentClient") -> None:
    """Print a link that signs in to the dashboard.

    It works once, within an hour.

    \b
    Examples:
      slimfn dashboard
      slimfn dashboard --url https://functions.example.com --token "$TOKEN"
    """
    link = agent.ask("POST", "/v2/dashboard/links")["url"]
    say(agent.url + link[link.rindex("/") :])  # behind a proxy, the agent may not know its own address
