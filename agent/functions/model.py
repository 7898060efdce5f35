"""Fn's three objects, a function's revisions and stored secrets, and the rules for their fields."""

import re
from pathlib import Path
from typing import Any
from urllib.parse import quote

import msgspec
from msgspec import Struct

from agent.functions.cron import parse_cron
from agent.functions.trigger_paths import parse_source
from agent.functions.values import InvalidValue
from agent.ids import stable_id

DEFAULT_APP = "default"
DEFAULT_TIMEOUT = 30
DEFAULT_IDLE_TIMEOUT = 30
MAX_TIMEOUT = 24 * 60 * 60
DEFAULT_MEMORY = 128
MAX_MEMORY = 8192
MAX_ANNOTATIONS = 100
MAX_ANNOTATION_SIZE = 64 * 1024
MAX_SECRET_SIZE = 64 * 1024
SHAPES = ("GENERIC_X86", "GENERIC_ARM", "GENERIC_X86_ARM")

_SOURCE_PARSERS = {"http": parse_source, "cron": parse_cron}
_APP_NAME = re.compile(r"[\w-]+")
_FUNCTION_NAME = re.compile(r"(?!\.\.?$)[A-Za-z0-9._~$&+=:@-]+")  # unchanged by URL escaping
_ANNOTATION_KEY = re.compile("[!-~]{1,128}")
_SECRET_NAME = re.compile(r"[A-Za-z_][A-Za-z0-9_.-]*")
_SYSLOG_URL = re.compile(r"(tcp|udp|unix|unixgram|tcp\+tls)://[!-~]+")


class Record(Struct, frozen=True, kw_only=True):
    """These are stored as JSON, so a field may be added, with a default, but never renamed."""

    id: str
    name: str
    annotations: dict[str, Any] = {}
    created_at: str = ""
    updated_at: str = ""


class AppSettings(Struct, frozen=True, omit_defaults=True):
    """The part of an app that reaches its functions."""

    config: dict[str, str] = {}
    annotations: dict[str, Any] = {}
    syslog_url: str = ""


class App(Record, frozen=True, kw_only=True):
    config: dict[str, str] = {}
    syslog_url: str = ""
    shape: str = ""

    @property
    def settings(self) -> AppSettings:
        return AppSettings(self.config, self.annotations, self.syslog_url)


class Declared(Struct, frozen=True):
    """What the last `slimfn deploy` set. The next removes what it leaves out of that, and no more."""

    fields: tuple[str, ...] = ()
    config: tuple[str, ...] = ()
    annotations: tuple[str, ...] = ()
    triggers: tuple[str, ...] = ()


class Rollback(Struct, frozen=True):
    token: str  # the name of the one that asked for it
    app_settings: AppSettings | None = None  # those of the revision, if the app's have changed since


class Fn(Record, frozen=True, kw_only=True):
    app_id: str
    image: str = ""
    image_id: str = ""  # the id, or NAME@DIGEST, that `image` stood for; empty until that is known
    memory: int = DEFAULT_MEMORY
    # None is "not set", which is more than the default value: another setting may then apply.
    timeout: int | float | None = None
    idle_timeout: int | float | None = None
    config: dict[str, str] = {}
    shape: str = ""
    declared: Declared = Declared()
    yields_name: bool = False  # a function from a PATH had its plain name first
    revision: int = 1
    rollback: Rollback | None = None  # from one, until it is deployed again or its app is changed

    @property
    def app_settings(self) -> AppSettings | None:
        return self.rollback.app_settings if self.rollback else None

    @property
    def code(self) -> str:
        """The upload or image that it runs, by a name that cannot move if one is known."""
        return self.image_id or self.image


class Trigger(Record, frozen=True, kw_only=True):
    app_id: str
    fn_id: str
    type: str = "http"
    source: str

    def address(self, base_url: str, app: App) -> str:
        """Its URL, or else its schedule."""
        return (
            f"{base_url}/t/{quote(app.name)}{self.source}" if self.type == "http" else f"cron {self.source}"
        )


class Revision(Record, frozen=True, kw_only=True):
    """A function as it was after one change."""

    fn: Fn
    triggers: tuple[Trigger, ...]
    app: AppSettings
    previous: int = 0  # the revision that was current before it
    token: str = ""  # the name of the one that made the change
    changes: tuple[str, ...] = ()  # for people; they name no value of `config`

    @property
    def number(self) -> int:
        return self.fn.revision

    @property
    def fn_id(self) -> str:
        return self.fn.id

    @property
    def code(self) -> str:
        return self.fn.code


class StoredSecret(Record, frozen=True, kw_only=True):
    app: str = ""  # the name of the one app that it is for, if not all
    value: str
    encrypted: bool = False
    version: str = ""  # differs for each value

    def __repr__(self) -> str:
        return f"<StoredSecret {self.name}>"


class FnBuild(Struct, frozen=True):
    """What func.yaml says of a build in one of Fn's other languages."""

    language: str
    build_image: str
    run_image: str
    entrypoint: tuple[str, ...]
    cmd: tuple[str, ...]


class Source(Struct, frozen=True):
    """Code on this machine."""

    folder: Path
    loose: bool = False  # one .py file in a folder that may hold anything: only the code beside it counts
    reloads: int = 0  # raised when the files change, so that the spec changes with them
    version: str = "0.0.1"  # the tag of an image that is built from it
    build_steps: tuple[str, ...] = ()  # shell commands to run before it is built or deployed
    includes: tuple[Path, ...] = ()  # shared code, which it sees as if that were in its folder
    app_folder: Path | None = None  # where its app.yaml is
    fn_build: FnBuild | None = None


# Ids follow from names, so that a function is the same one in every run and on every agent.


def app_id(name: str) -> str:
    return stable_id("app", name)


def fn_id(app_name: str, name: str) -> str:
    return stable_id("fn", app_name, name)


def secret_id(app_name: str, name: str) -> str:
    return stable_id("secret", app_name, name)


def check_secret(secret: StoredSecret) -> None:
    _check_name(secret.name, _SECRET_NAME, "ASCII letters, digits, '.', - and _, with a letter or _ first")
    if secret.app:
        check_app(App(id="", name=secret.app))


def is_secret_name(name: str) -> bool:
    return bool(_SECRET_NAME.fullmatch(name))


def check_app(app: App) -> None:
    _check_name(app.name, _APP_NAME, "letters, digits, - and _")
    _check_config(app.config)
    _check_annotations(app.annotations)
    if app.syslog_url and not _SYSLOG_URL.fullmatch(app.syslog_url):
        raise InvalidValue(("syslog_url",), "must be a tcp, udp, unix, unixgram or tcp+tls URL")
    if app.shape and app.shape not in SHAPES:
        raise InvalidValue(("shape",), f"must be one of {', '.join(SHAPES)}")


def check_fn(fn: Fn) -> None:
    _check_name(fn.name, _FUNCTION_NAME, "ASCII letters, digits, '.', - and _")
    _check_config(fn.config)
    _check_annotations(fn.annotations)
    if not 1 <= fn.memory <= MAX_MEMORY:
        raise InvalidValue(("memory",), f"must be from 1 to {MAX_MEMORY} (MB), not {fn.memory}")
    for key, seconds in (("timeout", fn.timeout), ("idle_timeout", fn.idle_timeout)):
        if seconds is not None and not 0 < seconds <= MAX_TIMEOUT:
            raise InvalidValue((key,), f"must be above 0 and at most {MAX_TIMEOUT} (seconds), not {seconds}")


def check_trigger(trigger: Trigger) -> None:
    _check_name(trigger.name, _APP_NAME, "letters, digits, - and _")
    if trigger.type not in _SOURCE_PARSERS:
        raise InvalidValue(("type",), f"must be http or cron, not {trigger.type!r}")
    _SOURCE_PARSERS[trigger.type](trigger.source)
    _check_annotations(trigger.annotations)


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


def _check_annotations(annotations: dict[str, Any]) -> None:
    if len(annotations) > MAX_ANNOTATIONS:
        raise InvalidValue(("annotations",), f"there may be at most {MAX_ANNOTATIONS}")
    for key, value in annotations.items():
        where = ("annotations", key[:130])
        if not _ANNOTATION_KEY.fullmatch(key):
            raise InvalidValue(where, "a key is 1 to 128 printable ASCII characters, with no space")
        if value in (None, ""):
            raise InvalidValue(where, "has no value")
        if _is_nested_beyond(32, value):
            raise InvalidValue(where, "is nested too deeply")
        if len(msgspec.json.encode(value)) > MAX_ANNOTATION_SIZE:
            raise InvalidValue(where, f"is larger than {MAX_ANNOTATION_SIZE} bytes")


def _is_nested_beyond(depth: int, value: Any) -> bool:
    if not isinstance(value, dict | list):
        return False
    items = value.values() if isinstance(value, dict) else value
    return not depth or any(_is_nested_beyond(depth - 1, item) for item in items)
