"""`slimfn backup` and `slimfn restore`."""

import os
from pathlib import Path
from typing import TYPE_CHECKING

import click

from agent.cli.options import data_dir_option, with_agent
from agent.cli.output import counted, say
from agent.errors import UserError

if TYPE_CHECKING:
    from http.client import HTTPResponse

    from agent.cli.client import AgentClient

_PATIENCE = 3600
_BLOCK = 1 << 20


@click.command()
@click.argument("file", type=click.Path(dir_okay=False, path_type=Path))
@with_agent
def backup(agent: "AgentClient", file: Path) -> None:
    """Write a running agent's functions, source, queue and tokens to FILE.

    FILE holds secrets, so only you can read it. An older FILE is replaced once the new one is whole.

    \b
    Examples:
      slimfn backup slimfn.backup
      slimfn backup slimfn.backup --url https://fn.example.com --token "$TOKEN"
    """
    from agent.cli.client import Payload

    if file.exists() and not file.is_file():
        raise UserError(f"{file} is not an ordinary file, and a backup would take its place")
    with agent.open("GET", "/v2/backup", Payload(), patience=_PATIENCE) as response:
        agent.require_success(response)
        if response.getheader("Content-Type") != "application/gzip":
            raise UserError(f"{agent.url} does not answer as a slimfn agent does. Check --url.")
        size = _save(response, file.resolve())
    say(f"Wrote {file} ({size:,} bytes).")


@click.command()
@click.argument("file", type=click.Path(dir_okay=False, path_type=Path))
@data_dir_option
def restore(file: Path, data_dir: Path) -> None:
    """Fill an empty data folder from a backup.

    \b
    Examples:
      slimfn restore slimfn.backup --data-dir /var/lib/slimfn
    """
    from agent.storage import backup

    rows = backup.restore(file, data_dir)
    functions, calls = counted(rows["fns"], "function"), counted(rows["calls"], "call")
    say(f"Restored {functions}, {calls} and {counted(rows['tokens'], 'scoped token')} into {data_dir}.")


def _save(response: "HTTPResponse", file: Path) -> int:
    import tempfile

    from agent.storage.untrusted_folders import sync

    try:
        with tempfile.TemporaryDirectory(prefix=".slimfn-", dir=file.parent) as scratch:
            draft = Path(scratch, "backup")
            with open(os.open(draft, os.O_WRONLY | os.O_CREAT, 0o600), "wb") as output:
                size = sum(map(output.write, iter(lambda: response.read(_BLOCK), b"")))
            if response.length:
                raise UserError(f"the backup broke off {response.length} bytes before its end")
            sync(draft)
            draft.replace(file)
        sync(file.parent)
    except OSError as error:
        raise UserError(f"cannot write {file}: {error.strerror or error}") from error
    return size
