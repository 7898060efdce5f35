"""The func.yaml keys that slimfn adds to Fn's, such as `max_replicas`, and their checks.

In func.yaml each is a key of its own. Everywhere else it is the annotation `slimfn/<key>`, which
Fn's own tools pass along untouched.
"""

import os
import re
import shlex
from pathlib import Path
from typing import Annotated, Any, Literal

import msgspec
from msgspec import Meta, Struct

from agent.errors import suggestion
from agent.functions.model import is_secret_name
from agent.functions.values import InvalidValue, convert

PREFIX = "slimfn/"
SOCKET_MOUNT = "/tmp/iofs"

Count = Annotated[int, Meta(ge=1, le=1_000_000)]
Word = Annotated[str, Meta(pattern=r"^[^\x00]*$")]
ImageName = Annotated[str, Meta(pattern=r"^[\w][\w.:/@-]*\Z")]

_RATE = re.compile("([1-9][0-9]{0,8})/([smh])")
_SECONDS = {"s": 1, "m": 60, "h": 3600}
_VOLUME = re.compile(r"(?P<source>[A-Za-z0-9][\w.-]+|[./~][^:\0]*):(?P<target>/[^:\0]*)(:r[ow])?")


class Secret(Struct, frozen=True, forbid_unknown_fields=True, omit_defaults=True):
    """Where the agent finds a value."""

    file: Word = ""
    env: Word = ""

    @property
    def by_name(self) -> bool:
        """Whether it is in a `.env` file or the agent's store."""
        return not (self.file or self.env)


class Options(Struct, frozen=True, kw_only=True):
    max_replicas: Count | None = None
    command: tuple[Word, ...] = ()
    runtime: str = ""  # Fn's name for the language; it picks the default `run_image`
    run_image: ImageName | None = None
    secrets: dict[Annotated[str, Meta(pattern=r"^[^=\x00]+$")], Secret] = {}
    pause: bool = False
    standby: bool = False
    concurrency: Count | None = None  # `FunctionSpec.concurrency` has the defaults
    rate_limit: str | None = None
    buffer_requests: bool | None = None  # None leaves it to how the body arrives

    # For plain web servers
    protocol: Literal["fdk", "http"] = "fdk"
    port: Annotated[int, Meta(ge=1, le=65535)] | None = None
    ready_path: Annotated[str, Meta(pattern=r"^/[!-~]*\Z")] | None = None

    # For containers
    tmpfs_size: Count | None = None
    cpus: Annotated[float, Meta(ge=0.01, le=1024)] | None = None
    volumes: tuple[str, ...] = ()
    networks: tuple[Annotated[str, Meta(pattern=r"^\w[\w.-]*\Z")], ...] = ()
    hardened: bool = True
    speedups: bool | None = None  # httptools in the image that we build; None is wherever it can be had


OPTION_TYPES = {field.name: field.type for field in msgspec.structs.fields(Options)}


def convert_option(name: str, value: Any, *key: str) -> Any:
    if isinstance(value, str) and name in ("command", "secrets", "volumes", "networks"):
        try:
            value = _from_text(name, value)
        except (ValueError, msgspec.DecodeError, RecursionError) as error:
            raise InvalidValue(key, str(error).lower()) from error
    if name == "secrets" and isinstance(value, list):
        value = _secrets_by_name(value, key)
    value = convert(value, OPTION_TYPES[name], *key)
    if name == "secrets":
        _check_secrets(value, key)
    elif name == "volumes":
        _check_volumes(value, key)
    elif name == "rate_limit" and value is not None:
        parse_rate(value, *key)
    return value


def parse_rate(text: str, *key: str) -> tuple[int, int]:
    """So many calls in so many seconds."""
    if not (found := _RATE.fullmatch(text.replace(" ", ""))):
        raise InvalidValue(key, f"{text[:60]!r} is not a rate like 10/s, 100/m or 1000/h")
    return int(found[1]), _SECONDS[found[2]]


def parse_options(annotations: dict[str, Any]) -> Options:
    values = {}
    for key, value in annotations.items():
        if key.startswith(PREFIX) and value not in (None, ""):
            name = key.removeprefix(PREFIX)
            if name not in OPTION_TYPES:
                known = [PREFIX + option for option in OPTION_TYPES]
                raise InvalidValue(("annotations", key), f"is not a setting.{suggestion(key, known)}")
            values[name] = convert_option(name, value, "annotations", key)
    return Options(**values)


def anchored_at(folder: Path, annotations: dict[str, Any]) -> dict[str, Any]:
    """The same annotations, with each path made absolute: it was written relative to `folder`."""

    def absolute(path: str) -> str:
        return os.path.normpath(folder / os.path.expanduser(path))

    options, anchored = parse_options(annotations), dict(annotations)
    if options.secrets:
        anchored[PREFIX + "secrets"] = {
            name: {"file": absolute(secret.file)} if secret.file else msgspec.to_builtins(secret)
            for name, secret in options.secrets.items()
        }
    if options.volumes:
        parts = (volume.partition(":") for volume in options.volumes)
        anchored[PREFIX + "volumes"] = [
            f"{absolute(source) if source[0] in '.~' else source}:{rest}" for source, _, rest in parts
        ]
    return anchored


def check_anchored(options: Options) -> None:
    """Settings that came through the API have no folder for a path to be relative to."""
    for volume in options.volumes:
        if volume[0] in ".~":
            raise InvalidValue(("annotations", PREFIX + "volumes"), f"{volume!r} needs an absolute path")
    for name, secret in options.secrets.items():
        if secret.file and not secret.file.startswith("/"):
            raise InvalidValue(("annotations", PREFIX + "secrets", name), "needs an absolute path")


def _from_text(name: str, text: str) -> Any:
    """Some tools can give an annotation only as text: JSON, a command line, or a comma list."""
    if text.lstrip().startswith(("[", "{")):
        return msgspec.json.decode(text)
    return shlex.split(text) if name == "command" else [item.strip() for item in text.split(",")]


def _secrets_by_name(entries: list[Any], key: tuple[str, ...]) -> dict[str, Any]:
    """An entry of the list is a name, or a mapping of names to their sources."""
    secrets: dict[str, Any] = {}
    for entry in convert(entries, list[str | dict[str, Any]], *key):
        secrets |= {entry: {}} if isinstance(entry, str) else entry
    return secrets


def _check_secrets(secrets: dict[str, Secret], key: tuple[str, ...]) -> None:
    for name, secret in secrets.items():
        if secret.file and secret.env:
            raise InvalidValue((*key, name), "needs one source: {file: PATH} or {env: VARIABLE}")
        if secret.by_name and not is_secret_name(name):  # not quoted, since it may be a value
            raise InvalidValue(
                key, "lists only names, as in [API_KEY]. Give a value with `slimfn secret set`."
            )


def _check_volumes(volumes: tuple[str, ...], key: tuple[str, ...]) -> None:
    for volume in volumes:
        if not (found := _VOLUME.fullmatch(volume)):
            form = "NAME:/path or ./folder:/path, with :ro added to make it read-only"
            raise InvalidValue(key, f"{volume[:200]!r} is not {form}")
        if Path(SOCKET_MOUNT).is_relative_to("/" + os.path.normpath(found["target"]).lstrip("/")):
            raise InvalidValue(key, f"{volume[:200]!r} would cover the socket folder {SOCKET_MOUNT}")
