"""`slimfn invoke`."""

import json
import os
import sys
from collections.abc import Iterator
from itertools import chain
from typing import TYPE_CHECKING

import click

from agent.cli.options import app_option, function_names, option, qualified, with_agent
from agent.errors import UserError

if TYPE_CHECKING:
    from agent.cli.client import AgentClient, Payload

_BLOCK = 64 * 1024
_SIZED_UP_TO = 16 * 1024 * 1024  # some web servers cannot read a chunked body


@click.command()
@click.argument("name", shell_complete=function_names)
@app_option
@option("--data", "-d", metavar="TEXT", help="The body, instead of stdin.")
@option("--method", "-X", default="POST", metavar="METHOD")
@option("--path", default="/", help="What follows the function's name, with any query.")
@option("--header", "-H", "headers", multiple=True, metavar="'NAME: VALUE'", help="May be repeated.")
@click.option("--async", "queued", is_flag=True, help="Queue the call, and print its id.")
@with_agent
def invoke(
    agent: "AgentClient",
    name: str,
    app: str | None,
    data: str | None,
    method: str,
    path: str,
    headers: tuple[str, ...],
    queued: bool,
) -> None:
    """Call the function NAME, from stdin to stdout.

    The exit code is 1 if the call fails, or if its status is 400 or above.

    \b
    Examples:
      slimfn invoke hello --data Ada
      slimfn invoke resize < photo.jpg > small.jpg
      slimfn invoke orders -X GET --path '/17?fields=total'
    """
    from string import punctuation
    from urllib.parse import quote

    from agent.cli.client import Payload, message_in

    name = qualified(name, app)
    route = "async-function" if queued else "function"
    target = f"/{route}/{quote(name, safe='')}/{quote(os.fsencode(path.removeprefix('/')), safe=punctuation)}"
    payload = _stdin() if data is None else Payload.of(os.fsencode(data))
    pairs = list(map(_header, headers))
    if _is_json(payload) and not any(name.lower() == "content-type" for name, _ in pairs):
        pairs.append(("Content-Type", b"application/json"))
    with agent.open(method.upper(), target, payload, pairs) as response:
        call_id = response.getheader("Fn-Call-Id")
        if call_id is None:  # no function was reached
            if response.status == 404 and agent.token:
                _ask_for_the_nearest_name(agent, name)
            agent.require_success(response)
        if queued:
            click.echo(call_id)
            return
        first = response.read1(_BLOCK)
        if response.status >= 400 and (message := message_in(first)):
            raise UserError(f"{response.status}: {message} (see `slimfn logs --call {call_id}`)")
        last = b"\n"
        for last in chain(filter(None, [first]), iter(lambda: response.read1(_BLOCK), b"")):
            sys.stdout.buffer.write(last)
            sys.stdout.buffer.flush()
        if sys.stdout.isatty() and not last.endswith(b"\n"):
            click.echo()
        if response.length:
            raise UserError(f"the answer broke off {response.length} bytes before its end (call {call_id})")
        if response.status >= 400:
            raise UserError(f"the function answered {response.status} (call {call_id})")


def _ask_for_the_nearest_name(agent: "AgentClient", name: str) -> None:
    from agent.cli.client import Refused

    try:
        agent.function(name)
    except Refused as refusal:
        if refusal.status != 403:  # a token that may only call
            raise


def _is_json(payload: "Payload") -> bool:
    """An object or an array. A bare word or number may well be meant as text."""
    try:
        return bool(payload.length) and isinstance(json.loads(b"".join(payload.pieces)), dict | list)
    except (ValueError, RecursionError):
        return False


def _header(text: str) -> tuple[str, bytes]:
    name, colon, value = text.partition(":")
    if not colon:
        raise UserError(f"--header {text!r} has no colon. Write it as 'Name: value'.")
    return name.strip(), os.fsencode(value.strip())


def _stdin() -> "Payload":
    from agent.cli.client import Payload

    if sys.stdin is None or sys.stdin.isatty():
        return Payload()
    # Unbuffered: a thread that is still waiting in sys.stdin would abort the interpreter's exit.
    pieces: Iterator[bytes] = iter(lambda: os.read(sys.stdin.fileno(), _BLOCK), b"")
    start = bytearray()
    for piece in pieces:
        start += piece
        if len(start) > _SIZED_UP_TO:
            return Payload(chain([bytes(start)], pieces), None)
    return Payload.of(bytes(start))
