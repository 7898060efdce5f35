"""Fn's three objects, whether they came from files or through the API, and the rules for their fields."""

import re
from pathlib import Path
from typing import Any

from msgspec import Struct

from agent.functions.routes import parse_source
from agent.functions.values import InvalidValue

DEFAULT_APP = "default"
DEFAULT_TIMEOUT = 30
DEFAULT_IDLE_TIMEOUT = 30
MAX_TIMEOUT = 24 * 60 * 60
MAX_MEMORY = 1024 * 1024

_APP_NAME = re.compile(r"[\w-]+")
_FUNCTION_NAME = re.compile(r"(?!\.\.?$)[A-Za-z0-9._~$&+=:@-]+")  # unchanged by URL escaping


class App(Struct, frozen=True, kw_only=True):
    id: str
    name: str
    config: dict[str, str] = {}
    annotations: dict[str, Any] = {}


class Fn(Struct, frozen=True, kw_only=True):
    id: str
    app_id: str
    name: str
    image: str = ""
    memory: int = 128
    # None is "not set", which is more than the default value: another setting may then apply.
    timeout: int | float | None = None
    idle_timeout: int | float | None = None
    config: dict[str, str] = {}
    annotations: dict[str, Any] = {}


class Trigger(Struct, frozen=True, kw_only=True):
    id: str
    app_id: str
    fn_id: str
    name: str
    type: str = "http"
    source: str


class Source(Struct, frozen=True):
    """Code on this machine."""

    folder: Path
    loose: bool = False  # one .py file in a folder that may hold anything: only its *.py siblings count
    revision: int = 0  # raised when the files change, so that the spec changes with them


def check_app(app: App) -> None:
    _check_name(app.name, _APP_NAME, "letters, digits, - and _")
    _check_config(app.config)


def check_fn(fn: Fn) -> None:
    _check_name(fn.name, _FUNCTION_NAME, "ASCII letters, digits, '.', - and _")
    _check_config(fn.config)
    if not 1 <= fn.memory <= MAX_MEMORY:
        raise InvalidValue(("memory",), f"must be from 1 to {MAX_MEMORY} (MB), not {fn.memory}")
    for key, seconds in (("timeout", fn.timeout), ("idle_timeout", fn.idle_timeout)):
        if seconds is not None and not 0 < seconds <= MAX_TIMEOUT:
            raise InvalidValue((key,), f"must be above 0 and at most {MAX_TIMEOUT} (seconds), not {seconds}")


def check_trigger(trigger: Trigger) -> None:
    _check_name(trigger.name, _APP_NAME, "letters, digits, - and _")
    if trigger.type != "http":
        raise InvalidValue(("type",), f"must be http, not {trigger.type!r}")
    parse_source(trigger.source)


def _check_name(name: str, pattern: re.Pattern[str], allowed: str) -> None:
    if not name:
        raise InvalidValue(("name",), "is missing")
    if not pattern.fullmatch(name):
        raise InvalidValue(("name",), f"{name[:60]!r} may hold only {allowed}")
    if len(name.encode()) > 255:
        raise InvalidValue(("name",), "is longer than 255 bytes")


def _check_config(config: dict[str, str]) -> None:
    for key, value in config.items():
        if not key or "=" in key or "\0" in key + value:
            raise InvalidValue(("config", key), "cannot be an environment variable (no NUL; no = in a name)")
