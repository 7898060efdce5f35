"""The `slimfn` command. Each command imports its machinery only when it runs, to keep --help quick."""

from typing import Any

import click

from agent import __version__
from agent.cli.serve import serve
from agent.errors import UserError


class _Commands(click.Group):
    def invoke(self, ctx: click.Context) -> Any:
        try:
            return super().invoke(ctx)
        except UserError as error:
            from agent.log import printable

            raise click.ClickException(printable(str(error))) from error


@click.group(cls=_Commands, commands=[serve], context_settings={"help_option_names": ["-h", "--help"]})
@click.version_option(__version__, prog_name="slimfn")
def main() -> None:
    """A self-hosted function runtime."""
