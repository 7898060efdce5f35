"""Printing for a person, or as JSON. Text from functions and callers cannot steer the terminal."""

import json
from collections.abc import Sequence

import click


def say(line: str, *, aside: bool = False) -> None:
    """An `aside` goes to stderr, and so stays out of pipes."""
    from agent.log import printable

    click.echo(printable(line), err=aside)


def say_aside(line: str) -> None:
    say(line, aside=True)


def warn(line: str) -> None:
    say_aside(f"warning: {line}")


def print_json(value: object) -> None:
    click.echo(json.dumps(value, indent=2))


def print_table(rows: Sequence[Sequence[object]]) -> None:
    cells = [[str(cell) for cell in row] for row in rows]
    widths = [max(map(len, column)) for column in zip(*cells, strict=True)]
    for row in cells:
        say("  ".join(cell.ljust(width) for cell, width in zip(row, widths, strict=True)).rstrip())
