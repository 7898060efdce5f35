"""func.yaml and app.yaml, read into Fn's objects."""

import os
from collections.abc import Callable, Iterable
from dataclasses import dataclass, field, replace
from pathlib import Path
from typing import Any

import msgspec

from agent.errors import UserError
from agent.functions import options
from agent.functions.cron import ZONE_PREFIX
from agent.functions.fn_languages import fn_build_of
from agent.functions.ignored_keys import advice_for, unknown_keys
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
_APP_KEYS = (*_SHARED_KEYS, "syslog_url", "secrets", "include")
# Keys of Fn's that steer only its own command line or Oracle's cloud, and the values that ask for nothing.
_FOREIGN_KEYS = {
    "content_type": None,
    "deploy": None,
    "expects": None,
    "format": "http-stream",
    "signing_details": None,
    "type": "sync",
}
_WEB_KEYS = ("port", "ready_path")
_SOURCE_KEYS = ("build", "cmd", "command", "entrypoint", "include")
_FUNCTION_KEYS = (
    *_SHARED_KEYS,
    *_FN_FIELDS,
    *options.OPTION_TYPES,
    *_FOREIGN_KEYS,
    *_SOURCE_KEYS,
    *("build_image", "triggers", "version"),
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
    includes: tuple[Path, ...] = ()


def app_named(name: str, **fields: Any) -> App:
    return App(id=app_id(name), name=name, **fields)


NO_APP_FILE = AppFile(app_named(DEFAULT_APP))


def is_foreign_app_file(document: Document) -> bool:
    """Heroku has an app.json, whose `name` is a title."""
    if document.path.suffix != ".json" or "name" not in document or set(document) <= set(_APP_KEYS):
        return False
    try:
        check_app(app_named(str(document.text("name"))))
    except InvalidValue:
        return True
    return False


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
        includes = _includes(document, folder)
    return AppFile(app, folder, options.anchored_at(folder, {_SECRETS: secrets})[_SECRETS], includes)


def parse_function(document: Document, app_file: AppFile, folder: Path, warn: Warn) -> FunctionSpec:
    app = app_file.app
    _warn_of_unknown_keys(document, _FUNCTION_KEYS, warn)
    with document.error_at():
        fields: dict[str, Any] = {"name": folder.name}
        annotations = _annotations(document, warn)
        for key in document:
            if key in ("image", "run_image") and not document.text(key):  # as Fn's tools write an unset one
                continue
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
        source = None if fn.image else _source(document, folder, app_file)
        spec = FunctionSpec.of(app, fn, _triggers(document, fn, warn), source)
        _warn_of_idle_keys(document, spec, warn)
    return _with_env_files(spec, folder, app_file)


def parse_lone_file(path: Path, app_file: AppFile) -> FunctionSpec:
    annotations = _with_secrets_of(app_file, {options.PREFIX + "command": ["fdk", path.name]})
    try:
        fn = _fn(app_file.app, name=path.stem, annotations=annotations)
    except InvalidValue as error:
        raise UserError(f"{path}: {error}. Rename the file.") from error
    folder = path.absolute().parent.resolve()
    source = Source(
        folder, loose=True, includes=_placed(app_file.includes, folder), app_folder=app_file.folder
    )
    return _with_env_files(FunctionSpec.of(app_file.app, fn, source=source), folder, app_file)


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


def _source(document: Document, folder: Path, app_file: AppFile) -> Source:
    fields: dict[str, Any] = {}
    if "version" in document:
        fields["version"] = convert(document.text("version"), str, "version")
    if "build" in document:
        fields["build_steps"] = convert(document.text("build"), tuple[str, ...], "build")
    if "command" not in document and not _has_dockerfile(folder):
        runtime, *images = (_optional(document, key) for key in ("runtime", "build_image", "run_image"))
        entrypoint, cmd = _words(document, "entrypoint"), _words(document, "cmd")
        fields["fn_build"] = fn_build_of(
            folder, runtime, (images[0], images[1]), entrypoint, cmd, has_steps="build" in document
        )
    includes = _placed((*app_file.includes, *_includes(document, folder)), folder)
    return Source(folder, includes=includes, app_folder=app_file.folder, **fields)


def _has_dockerfile(folder: Path) -> bool:
    return (folder / "Dockerfile").is_file()


def _optional(document: Document, key: str) -> str:
    text = convert(document.text(key), str, key) if key in document else ""
    return convert(text, options.ImageName, key) if text and key.endswith("image") else text


def _includes(document: Document, folder: Path) -> tuple[Path, ...]:
    given, paths = document.text("include") if "include" in document else [], []
    for text in convert([given] if isinstance(given, str) else given, list[options.Word], "include"):
        path = Path(os.path.normpath(folder / text))
        if not os.path.exists(path):
            advice = " Name each file or folder; patterns do not work." if "*" in text else ""
            raise InvalidValue(("include",), f"{text[:200]} does not exist.{advice}")
        if folder.is_relative_to(path.resolve()):
            raise InvalidValue(("include",), f"{text[:200]!r} holds this file. Name the shared code itself.")
        paths.append(path)
    return tuple(paths)


def _placed(includes: tuple[Path, ...], folder: Path) -> tuple[Path, ...]:
    """Those that are not in the folder already. Each goes there under its own name, which must be free."""
    placed: dict[str, Path] = {}
    for path in includes:
        other = placed.get(path.name, folder / path.name)
        if folder.is_relative_to(path.resolve()) or other.resolve() == path.resolve():
            continue
        if os.path.lexists(other):
            raise UserError(f"`include` names {path}, but {other} has that name too. Rename one of them.")
        placed[path.name] = path
    return tuple(placed.values())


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
    for key, warning in ignored_annotations(annotations):
        warn(f"{document.where(('annotations', key))}: {warning}")
    return {key: value for key, value in annotations.items() if value not in (None, "")}


def _words(document: Document, key: str) -> list[str]:
    value = document.text(key) if key in document else []
    return list(options.convert_option("command", value.split() if isinstance(value, str) else value, key))


def _entrypoint(document: Document) -> list[str]:
    """Fn's `entrypoint` and `cmd` as a command to run in the folder, not in Fn's image."""
    words = _words(document, "entrypoint") + _words(document, "cmd")
    if words and words[0] == "/python/bin/fdk":
        words[0] = "fdk"
    return [word.replace("/function/", "./", 1) if word.startswith("/function/") else word for word in words]


def _triggers(document: Document, fn: Fn, warn: Warn) -> list[Trigger]:
    if "triggers" not in document:
        return []
    for key, advice in unknown_keys(document.text("triggers"), list[_TriggerEntry]):
        warn(f"{document.where(('triggers',))}: a trigger's unknown key {key!r} is ignored.{advice}")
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
            warn(f"{document.where((key,))}: unknown key {key!r} is ignored.{advice_for(key, known)}")


def _warn_of_idle_keys(document: Document, spec: FunctionSpec, warn: Warn) -> None:
    """Keys that we know, and that do nothing for this function."""
    for key in document:
        if key in _FOREIGN_KEYS and document.text(key) not in (_FOREIGN_KEYS[key], "", {}):
            reason = "it is for Fn's own tools"
        elif key in _WEB_KEYS and not spec.speaks_http:
            reason = "it needs `protocol: http`"
        elif key in _SOURCE_KEYS and not spec.source:
            reason = "`image` names an image that is built already"
        elif key in ("entrypoint", "cmd") and "command" in document:
            reason = "`command` takes its place"
        elif (
            key == "build_image"
            and spec.source
            and not (spec.source.fn_build or _has_dockerfile(spec.source.folder))
        ):
            if _optional(document, key).startswith(
                ("fnproject/python", "fnproject/node")
            ) or not document.text(key):
                continue  # `fn init` writes it
            reason = "this function is built on `run_image` alone"
            if spec.command[0].startswith("./") and "build" not in document:
                reason = f"{spec.command[0]} exists, and runs as it is. Delete it to have it built"
        else:
            continue
        warn(f"{document.where((key,))}: `{key}` has no effect, since {reason}")
