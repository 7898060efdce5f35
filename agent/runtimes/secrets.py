"""Reading a function's secrets. That is done for each new replica, so a changed one is picked up."""

import os
from collections.abc import Mapping
from pathlib import Path

from agent.errors import UserError
from agent.functions.options import Secret
from agent.functions.text_files import read_text

_MAX_SIZE = 64 * 1024


def read_secrets(secrets: Mapping[str, Secret]) -> dict[str, str]:
    """This blocks."""
    values = {}
    for name, secret in secrets.items():
        try:
            values[name] = _read(secret)
        except UserError as error:
            raise UserError(f"the secret {name}: {error}") from error
    return values


def _read(secret: Secret) -> str:
    if secret.env:
        if secret.env not in os.environ:
            raise UserError(f"{secret.env} is not set in the agent's environment")
        return os.environ[secret.env]
    path = Path(secret.file)
    if not path.is_file():  # a pipe would block for ever
        raise UserError(f"{path}: no such file")
    if path.stat().st_size > _MAX_SIZE or "\0" in (text := read_text(path, _MAX_SIZE)):
        raise UserError(f"{path}: an environment variable holds only text, of up to {_MAX_SIZE} bytes")
    return text.removesuffix("\n")  # the one that editors and `echo` add
