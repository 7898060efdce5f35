"""`slimfn migrate`."""

from pathlib import Path

import click

from agent.cli.options import data_dir_option, option
from agent.cli.output import counted, say


@click.command()
@option("--db", required=True, metavar="URL", help="An empty PostgreSQL database.")
@data_dir_option
def migrate(db: str, data_dir: Path) -> None:
    """Copy a stopped agent's functions, queue and tokens into PostgreSQL.

    The data folder keeps its own copy, so an agent that is started on it without --db would run its
    queued calls again.

    \b
    Examples:
      slimfn migrate --db postgresql://slimfn@db.example.com/slimfn
    """
    import trio

    from agent.storage.data_folder import claim
    from agent.storage.sqlite_to_postgres import transfer

    with claim(data_dir) as data:
        copied = trio.run(transfer, data, db)
    functions, calls = counted(copied["fns"], "function"), counted(copied["calls"], "call")
    say(f"Copied {functions} and {calls}. Now serve with --db.")
