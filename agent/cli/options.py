"""Options that every command declares in the same way."""

from collections.abc import Callable
from typing import Any, TypeVar

import click

F = TypeVar("F", bound=Callable[..., Any])


def option(flag: str, *other_names: str, **attributes: Any) -> Callable[[F], F]:
    """An option that can also be given as a variable: SLIMFN_DATA_DIR for --data-dir."""
    variable = "SLIMFN_" + flag.removeprefix("--").upper().replace("-", "_")
    attributes = {"envvar": variable, "show_default": True, **attributes}
    return click.option(flag, *other_names, **attributes)
