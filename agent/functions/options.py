"""Our additions to Fn's function settings.

In func.yaml each is a key of its own. Everywhere else it is the annotation `slimfn/<key>`, which
Fn's own tools pass along untouched.
"""

import shlex
from typing import Annotated, Any

import msgspec
from msgspec import Meta, Struct

from agent.errors import suggestion
from agent.functions.values import InvalidValue, convert

PREFIX = "slimfn/"

Count = Annotated[int, Meta(ge=1)]
Word = Annotated[str, Meta(pattern=r"^[^\x00]*$")]
ImageName = Annotated[str, Meta(pattern=r"^[\w][\w.:/@-]*\Z")]


class Options(Struct, frozen=True, kw_only=True):
    max_replicas: Count | None = None
    command: tuple[Word, ...] = ()  # `fdk` stands for our FDK
    runtime: str = ""  # Fn's name for the language; it picks the default `run_image`
    run_image: ImageName | None = None
    tmpfs_size: Count | None = None


OPTION_TYPES = {field.name: field.type for field in msgspec.structs.fields(Options)}


def convert_option(name: str, value: Any, *key: str) -> Any:
    if name == "command" and isinstance(value, str):
        try:
            value = shlex.split(value)
        except ValueError as error:
            raise InvalidValue(key, str(error).lower()) from error
    return convert(value, OPTION_TYPES[name], *key)


def parse_options(annotations: dict[str, Any]) -> Options:
    values = {}
    for key, value in annotations.items():
        if key.startswith(PREFIX):
            name = key.removeprefix(PREFIX)
            if name not in OPTION_TYPES:
                known = [PREFIX + option for option in OPTION_TYPES]
                raise InvalidValue(("annotations", key), f"is not a setting.{suggestion(key, known)}")
            values[name] = convert_option(name, value, "annotations", key)
    return Options(**values)
