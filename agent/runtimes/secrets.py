"""Reading a function's secrets. That is done for each new replica, so a changed one is picked up."""

import io
import os
from pathlib import Path

from agent.errors import UserError
from agent.functions.model import DEFAULT_APP, MAX_SECRET_SIZE
from agent.functions.spec import FunctionSpec
from agent.functions.text_files import read_text
from agent.settings import Limits


def read_secrets(spec: FunctionSpec) -> dict[str, str]:
    """This blocks."""
    values, local = {}, _read_env_files(spec.env_files)
    if len(unset := [name for name in spec.unset_secrets if name not in local]) > 1:
        way = f"Put them in {spec.env_files[0]}, or run" if spec.env_files else "Run"
        raise UserError(f"the secrets {', '.join(unset)} are not set. {way} `slimfn secret set` for each.")
    for name, secret in spec.options.secrets.items():
        if secret.by_name:
            values[name] = local[name] if name in local else stored_secret(spec, name)
            continue
        try:
            values[name] = _read_variable(secret.env) if secret.env else _read_file(Path(secret.file))
        except UserError as error:
            raise UserError(f"the secret {name}: {error}") from error
    return values


def stored_secret(spec: FunctionSpec, name: str) -> str:
    if (value := spec.stored_secrets.get(name)) is None:
        app = "" if spec.app.name == DEFAULT_APP else f" --app {spec.app.name}"
        local = f", or put it in {spec.env_files[0]}" if spec.env_files else ""
        raise UserError(f"the secret {name} is not set. Run `slimfn secret set {name}{app}`{local}.")
    if value.text is None:
        advice = "Give the agent the --secret-key-file that it was stored with, or set it again."
        raise UserError(f"the secret {name} cannot be decrypted. {advice}")
    return value.text


def _read_env_files(paths: tuple[Path, ...]) -> dict[str, str]:
    values: dict[str, str] = {}
    for path in filter(Path.is_file, reversed(paths)):
        from dotenv.parser import parse_stream  # unlike dotenv_values, it tells of a line that it cannot read

        for line in parse_stream(io.StringIO(read_text(path, Limits.max_config_file))):
            if line.error or "\0" in (line.value or ""):
                raise UserError(f"{path}:{line.original.line}: is not a line like NAME=value")
            if line.key and line.value is not None:
                values[line.key] = line.value
    return values


def _read_variable(name: str) -> str:
    if name not in os.environ:
        raise UserError(f"{name} is not set in the agent's environment")
    return os.environ[name]


def _read_file(path: Path) -> str:
    if not path.is_file():  # a pipe would block for ever
        raise UserError(f"{path}: no such file")
    if path.stat().st_size > MAX_SECRET_SIZE or "\0" in (text := read_text(path, MAX_SECRET_SIZE)):
        raise UserError(f"{path}: an environment variable holds only text, of up to {MAX_SECRET_SIZE} bytes")
    return text.removesuffix("\n")  # the one that editors and `echo` add
