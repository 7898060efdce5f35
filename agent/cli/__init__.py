"""The `slimfn` command. Each command imports its machinery only when it runs, to keep --help quick."""

from typing import Any

import click

from agent import __version__
from agent.cli.backup import backup, restore
from agent.cli.bridge import bridge
from agent.cli.check_and_doctor import check, doctor
from agent.cli.dashboard import dashboard
from agent.cli.deploy import build, deploy
from agent.cli.functions import delete, inspect, list_functions, logs
from agent.cli.init import init
from agent.cli.invoke import invoke
from agent.cli.kubernetes import manifests, sidecar
from agent.cli.migrate import migrate
from agent.cli.queue import queue
from agent.cli.revisions import history, rollback
from agent.cli.secrets import secret
from agent.cli.serve import serve
from agent.cli.tokens import token
from agent.errors import UserError


class _Commands(click.Group):
    def list_commands(self, ctx: click.Context) -> list[str]:
        return list(self.commands)  # in the order in which a newcomer needs them

    def invoke(self, ctx: click.Context) -> Any:
        try:
            return super().invoke(ctx)
        except UserError as error:
            from agent.observability.log import printable

            raise click.ClickException(printable(str(error))) from error


@click.group(
    cls=_Commands,
    commands=[
        serve,
        init,
        build,
        deploy,
        history,
        rollback,
        secret,
        invoke,
        list_functions,
        inspect,
        logs,
        dashboard,
        delete,
        queue,
        token,
        backup,
        restore,
        bridge,
        migrate,
        check,
        doctor,
        manifests,
        sidecar,
    ],
    context_settings={"help_option_names": ["-h", "--help"], "max_content_width": 110},
)
@click.version_option(__version__, prog_name="slimfn")
def main() -> None:
    """A self-hosted function runtime.

    \b
    Example, from nothing to a container:
      slimfn serve --runtime docker     # leave it running
      slimfn init hello
      slimfn deploy hello

    \b
    For completion in bash (or zsh, or fish):
      eval "$(_SLIMFN_COMPLETE=bash_source slimfn)"
    """
