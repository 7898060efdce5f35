"""func.yaml and app.yaml, read into Fn's objects."""

from collections.abc import Callable, Iterable
from dataclasses import dataclass, field, replace
from pathlib import Path
from typing import Any

import msgspec

from agent.errors import UserError, suggestion
from agent.functions import options
from agent.functions.cron import ZONE_PREFIX
from agent.functions.model import (
    DEFAULT_APP,
    App,
    Fn,
    Source,
    Trigger,
    app_id,
    check_app,
    check_fn,
    check_trigger,
    fn_id,
)
from agent.functions.slimfaas_annotations import ignored_annotations, parse_slimfaas
from agent.functions.spec import FunctionSpec
from agent.functions.values import InvalidValue, convert
from agent.functions.yaml_document import Document
from agent.ids import stable_id

Warn = Callable[[str], None]

_FN_FIELDS: dict[str, Any] = {
    "name": str,
    "image": options.ImageName,
    "memory": int,
    "timeout": int | float,
    "idle_timeout": int | float,
}
_SECRETS = options.PREFIX + "secrets"
_SHARED_KEYS = ("name", "config", "annotations", "schema_version")
_APP_KEYS = (*_SHARED_KEYS, "syslog_url", "secrets")
# Keys of Fn's that steer only its own command line or Oracle's cloud.
_FOREIGN_KEYS = (
    "build_image",
    "content_type",
    "deploy",
    "expects",
    "format",
    "signing_details",
    "type",
)
_FUNCTION_KEYS = (
    *_SHARED_KEYS,
    *_FN_FIELDS,
    *options.OPTION_TYPES,
    *_FOREIGN_KEYS,
    *("build", "cmd", "entrypoint", "triggers", "version"),
)


class _TriggerEntry(msgspec.Struct):
    source: str = ""
    name: str = ""
    type: str = ""
    schedule: str = ""  # a cron trigger's source, by a clearer name
    timezone: str = ""


@dataclass(frozen=True)
class AppFile:
    """An app, and what its app.yaml adds to each function's own settings."""

    app: App
    folder: Path | None = None
    secrets: dict[str, Any] = field(default_factory=dict)


def app_named(name: str, **fields: Any) -> App:
    return App(id=app_id(name), name=name, **fields)


NO_APP_FILE = AppFile(app_named(DEFAULT_APP))


def parse_app(document: Document, folder: Path, warn: Warn) -> AppFile:
    _warn_of_unknown_keys(document, _APP_KEYS, warn)
    with document.error_at():
        name = convert(document.text("name"), str, "name") if "name" in document else DEFAULT_APP
        syslog_url = (
            convert(document.text("syslog_url"), str, "syslog_url") if "syslog_url" in document else ""
        )
        app = app_named(
            name, config=_config(document), annotations=_annotations(document, warn), syslog_url=syslog_url
        )
        check_app(app)
        secrets = _option(document, "secrets") if "secrets" in document else {}
    return AppFile(app, folder, options.anchored_at(folder, {_SECRETS: secrets})[_SECRETS])


def parse_function(document: Document, app_file: AppFile, folder: Path, warn: Warn) -> FunctionSpec:
    app = app_file.app
    _warn_of_unknown_keys(document, _FUNCTION_KEYS, warn)
    with document.error_at():
        fields: dict[str, Any] = {"name": folder.name}
        annotations = _annotations(document, warn)
        for key in document:
            if key in _FN_FIELDS:
                fields[key] = convert(document.text(key), _FN_FIELDS[key], key)
            elif key in options.OPTION_TYPES:
                annotations[options.PREFIX + key] = _option(document, key)
        if entrypoint := _entrypoint(document):
            annotations.setdefault(options.PREFIX + "command", entrypoint)
        annotations = _with_secrets_of(app_file, options.anchored_at(folder, annotations))
        try:
            fn = _fn(app, config=_config(document), annotations=annotations, **fields)
        except InvalidValue as error:
            if error.key == ("name",) and "name" not in document:
                raise UserError(
                    f"{folder}: {error}. Rename the folder, or set `name` in func.yaml."
                ) from error
            raise
        source = None if fn.image else _source(document, folder)
        return _with_env_files(FunctionSpec.of(app, fn, _triggers(document, fn), source), folder, app_file)


def parse_lone_file(path: Path, app_file: AppFile) -> FunctionSpec:
    annotations = _with_secrets_of(app_file, {options.PREFIX + "command": ["fdk", path.name]})
    try:
        fn = _fn(app_file.app, name=path.stem, annotations=annotations)
    except InvalidValue as error:
        raise UserError(f"{path}: {error}. Rename the file.") from error
    folder = path.absolute().parent.resolve()
    return _with_env_files(
        FunctionSpec.of(app_file.app, fn, source=Source(folder, loose=True)), folder, app_file
    )


def image_function(name: str, image: str) -> FunctionSpec:
    """An image with every setting at its default."""
    app = app_named(DEFAULT_APP)
    return FunctionSpec.of(app, _fn(app, name, image=convert(image, options.ImageName, "image")))


def _fn(app: App, name: str, **fields: Any) -> Fn:
    fn = Fn(id=fn_id(app.name, name), app_id=app.id, name=name, **fields)
    check_fn(fn)
    return fn


def _option(document: Document, key: str) -> Any:
    """As its annotation holds it."""
    return msgspec.json.decode(msgspec.json.encode(options.convert_option(key, document.text(key), key)))


def _with_secrets_of(app_file: AppFile, annotations: dict[str, Any]) -> dict[str, Any]:
    if not app_file.secrets:
        return annotations
    own = options.parse_options(app_file.app.annotations | annotations).secrets
    return annotations | {_SECRETS: app_file.secrets | msgspec.to_builtins(own)}


def _with_env_files(spec: FunctionSpec, folder: Path, app_file: AppFile) -> FunctionSpec:
    if not any(secret.by_name for secret in spec.options.secrets.values()):
        return spec
    return replace(spec, env_files=tuple(each / ".env" for each in (folder, app_file.folder) if each))


def _source(document: Document, folder: Path) -> Source:
    fields: dict[str, Any] = {}
    if "version" in document:
        fields["version"] = convert(document.text("version"), str, "version")
    if "build" in document:
        fields["build_steps"] = convert(document.text("build"), tuple[str, ...], "build")
    return Source(folder, **fields)


def _config(document: Document) -> dict[str, str]:
    if "config" not in document:
        return {}
    config = convert(document.text("config"), dict[str, Any], "config")
    for key, value in config.items():
        if not isinstance(value, str):
            raise InvalidValue(("config", key), "must be text. Put quotes around it.")
    return config


def _annotations(document: Document, warn: Warn) -> dict[str, Any]:
    if "annotations" not in document:
        return {}
    annotations = convert(document.data("annotations"), dict[str, Any], "annotations")
    options.parse_options(annotations)  # now, while we know which file to blame
    parse_slimfaas(annotations)
    for key, warning in ignored_annotations(annotations).items():
        warn(f"{document.where(('annotations', key))}: {warning}")
    return {key: value for key, value in annotations.items() if value not in (None, "")}


def _entrypoint(document: Document) -> list[str]:
    """Fn's `entrypoint` and `cmd` as a command to run in the folder, not in Fn's image."""
    words: list[str] = []
    for key in ("entrypoint", "cmd"):
        if key in document:
            value = document.text(key)
            words += options.convert_option(
                "command", value.split() if isinstance(value, str) else value, key
            )
    if words and words[0] == "/python/bin/fdk":
        words[0] = "fdk"
    return [word.replace("/function/", "./", 1) if word.startswith("/function/") else word for word in words]


def _triggers(document: Document, fn: Fn) -> list[Trigger]:
    if "triggers" not in document:
        return []
    triggers: dict[str, Trigger] = {}
    for number, entry in enumerate(convert(document.text("triggers"), list[_TriggerEntry], "triggers"), 1):
        name = entry.name or f"trigger-{number}"
        trigger = Trigger(
            id=stable_id("trigger", fn.id, name),
            app_id=fn.app_id,
            fn_id=fn.id,
            name=name,
            type=entry.type or ("cron" if entry.schedule else "http"),
            source=(f"{ZONE_PREFIX}{entry.timezone} " if entry.timezone else "")
            + (entry.schedule or entry.source),
        )
        try:
            if not (entry.source or entry.schedule):
                raise InvalidValue(("schedule" if entry.type == "cron" else "source",), "is missing")
            check_trigger(trigger)
        except InvalidValue as error:
            raise InvalidValue(("triggers", name, *error.key), error.problem) from error
        if triggers.setdefault(name, trigger) is not trigger:
            raise InvalidValue(("triggers", name), "two triggers have this name")
    return list(triggers.values())


def _warn_of_unknown_keys(document: Document, known: Iterable[str], warn: Warn) -> None:
    for key in document:
        if key not in known:
            warn(f"{document.where((key,))}: unknown key {key!r} is ignored.{suggestion(key, known)}")
