"""Printing for a person, or as JSON. Text from functions and callers cannot steer the terminal."""

import json
from collections.abc import Iterator, Sequence
from typing import Any

import click


def say(line: str, *, aside: bool = False) -> None:
    """An `aside` goes to stderr, and so stays out of pipes."""
    from agent.observability.log import printable

    click.echo(printable(line), err=aside)


def say_on_stderr(line: str) -> None:
    say(line, aside=True)


def warn(line: str) -> None:
    say_on_stderr(f"warning: {line}")


def print_json(value: object) -> None:
    click.echo(json.dumps(value, indent=2))


def print_table(rows: Sequence[Sequence[object]]) -> None:
    cells = [[str(cell) for cell in row] for row in rows]
    widths = [max(map(len, column)) for column in zip(*cells, strict=True)]
    for row in cells:
        say("  ".join(cell.ljust(width) for cell, width in zip(row, widths, strict=True)).rstrip())


def print_details(fields: dict[str, Any]) -> None:
    print_table([row for key, value in fields.items() for row in _rows(key.replace("_", " "), value)])


def counted(count: int, noun: str) -> str:
    return f"{count} {noun}{'' if count == 1 else 's'}"


def readable_size(size: int) -> str:
    if size < 1000:
        return counted(size, "byte")
    return f"{size / 1e3:.1f} kB" if size < 1e6 else f"{size / 1e6:,.1f} MB"


def _rows(label: str, value: Any) -> Iterator[tuple[str, str]]:
    if isinstance(value, dict):
        lines = [f"{key}: {_text(item)}" for key, item in value.items()]
    elif isinstance(value, list):
        lines = list(map(_item, value)) or ["none"]
    else:
        lines = [] if value is None else [_text(value)]
    for number, line in enumerate(lines):
        yield "" if number else label, line


def _item(item: Any) -> str:
    if isinstance(item, dict):
        return ", ".join(
            f"{key.replace('_', ' ')} {_text(item[key])}" for key in item if item[key] not in (None, "")
        )
    return ": ".join(item) if isinstance(item, list) else _text(item)


def _text(value: Any) -> str:
    if isinstance(value, float):
        return f"{value:g}"
    return value if isinstance(value, str) else json.dumps(value)
