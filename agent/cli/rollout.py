"""Showing a rollout as it happens: for a deploy, a rollback or a new secret."""

from typing import TYPE_CHECKING, Any

from agent.cli.options import option
from agent.cli.output import say_on_stderr, warn
from agent.errors import UserError

if TYPE_CHECKING:
    from agent.cli.client import AgentClient

no_check_option = option("--no-check", is_flag=True, help="Switch at once, without seeing that it loads.")


def roll_out(agent: "AgentClient", method: str, path: str, body: dict[str, Any]) -> Any:
    result = agent.follow(method, path, body, lambda function, text: say_on_stderr(f"{function}: {text}"))
    for warning in result["warnings"]:
        warn(warning)
    return result


def require_passed(result: dict[str, Any]) -> None:
    if not result["failures"]:
        return
    names = ", ".join(
        each["function"] + (f" (on the agent {each['agent']})" if each["agent"] else "")
        for each in result["failures"]
    )
    if result["stored"]:
        raise UserError(f"the check failed for {names}. A first deploy is stored all the same.")
    serving = "".join(
        f" {each['name']} stays at revision {each['revision']}." for each in result["functions"]
    )
    raise UserError(f"the check failed for {names}, so nothing has changed.{serving}")
