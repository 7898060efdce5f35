"""What creating and updating mean in Fn's API: from a request's body to a change. No I/O."""

import math
from collections.abc import Mapping
from typing import Any, TypeVar

from msgspec import Struct
from msgspec.structs import replace

from agent.catalog.contents import Change, Contents
from agent.errors import Conflict
from agent.functions import model
from agent.functions.model import App, Fn, Record, Trigger
from agent.functions.values import InvalidValue
from agent.ids import new_id

V = TypeVar("V")

INVOKE_ENDPOINT = "fnproject.io/fn/invokeEndpoint"
HTTP_ENDPOINT = "fnproject.io/trigger/httpEndpoint"

_ZERO_TIME = "0001-01-01T00:00:00"  # Go's "not set"


class Body(Struct, kw_only=True):
    """To Fn's clients, a field that is absent, null, empty or zero is one that they do not set."""

    id: str | None = None
    name: str | None = None
    annotations: dict[str, Any] | None = None
    created_at: str | None = None
    updated_at: str | None = None


class AppBody(Body, kw_only=True):
    config: dict[str, str | None] | None = None
    syslog_url: str | None = None
    shape: str | None = None


class FnBody(Body, kw_only=True):
    app_id: str | None = None
    image: str | None = None
    memory: int | None = None
    timeout: int | None = None
    idle_timeout: int | None = None
    config: dict[str, str | None] | None = None
    shape: str | None = None


class TriggerBody(Body, kw_only=True):
    app_id: str | None = None
    fn_id: str | None = None
    type: str | None = None
    source: str | None = None


def shown_timeouts(fn: Fn) -> dict[str, int]:
    """As Fn's clients need them: always there, and whole."""
    return {
        "timeout": math.ceil(fn.timeout or model.DEFAULT_TIMEOUT),
        "idle_timeout": math.ceil(fn.idle_timeout or model.DEFAULT_IDLE_TIMEOUT),
    }


def create_app(contents: Contents, body: AppBody) -> Change:
    name = _required(body, "name")
    app = App(
        id=model.app_id(name),
        name=name,
        config=_config(body.config),
        annotations=_new_annotations(body),
        syslog_url=body.syslog_url or "",
        shape=body.shape or "",
    )
    if app.id in contents.records:
        raise Conflict(f"an app named {name!r} already exists")
    return Change((app,))


def update_app(app: App, body: AppBody) -> Change:
    if body.name and body.name != app.name:
        raise Conflict("an app cannot be renamed. Create another, and deploy to that.")
    syslog_url = app.syslog_url if body.syslog_url is None else body.syslog_url
    config = _merged(app.config, body.config)
    return Change((replace(app, config=config, annotations=_annotations(app, body), syslog_url=syslog_url),))


def create_fn(contents: Contents, body: FnBody) -> Change:
    name, image, annotations = _required(body, "name"), _required(body, "image"), _new_annotations(body)
    app = contents.get(App, _required(body, "app_id"))
    fn = Fn(
        id=model.fn_id(app.name, name),
        app_id=app.id,
        name=name,
        image=image,
        memory=body.memory or model.DEFAULT_MEMORY,
        timeout=body.timeout or None,
        idle_timeout=body.idle_timeout or None,
        config=_config(body.config),
        annotations=annotations,
        shape=app.shape,
    )
    if fn.id in contents.records:
        raise Conflict(f"a function named {name!r} already exists in the app {app.name!r}")
    return Change((fn,))


def update_fn(fn: Fn, body: FnBody) -> Change:
    fields = _given(body, "image", "memory", "timeout", "idle_timeout")
    if echoed := body.created_at == fn.created_at:
        # The `fn` command sends back all that it fetched, which must not turn defaults into choices.
        for key, shown in shown_timeouts(fn).items():
            if fields.get(key) == shown:
                del fields[key]
    new = replace(fn, config=_merged(fn.config, body.config), annotations=_annotations(fn, body), **fields)
    # Naming an image looks its tag up again. `fn config` names it too, but must not change the code.
    # Nor must an update that sets nothing undo a rollback.
    if body.image and (new.image != fn.image or not echoed or (new == fn and not fn.rollback)):
        new = replace(new, image_id="")
    return Change((new,))


def create_trigger(contents: Contents, body: TriggerBody) -> Change:
    for key in ("created_at", "updated_at"):
        if not (getattr(body, key) or _ZERO_TIME).startswith(_ZERO_TIME):
            raise InvalidValue((key,), "is set by the agent; leave it out")
    fields = {key: _required(body, key) for key in ("name", "app_id", "fn_id", "type", "source")}
    return Change((Trigger(id=new_id(), annotations=_new_annotations(body), **fields),))


def update_trigger(trigger: Trigger, body: TriggerBody) -> Change:
    fields = _given(body, "name", "fn_id", "source")
    return Change((replace(trigger, annotations=_annotations(trigger, body), **fields),))


def _required(body: Body, key: str) -> str:
    if not (value := getattr(body, key)):
        raise InvalidValue((key,), "is missing")
    return str(value)


def _given(body: Body, *keys: str) -> dict[str, Any]:
    return {key: value for key in keys if (value := getattr(body, key))}


def _config(given: dict[str, str | None] | None) -> dict[str, str]:
    return {key: value or "" for key, value in (given or {}).items()}


def _new_annotations(body: Body) -> dict[str, Any]:
    given = body.annotations or {}
    return {key: given[key] for key in given if key not in (INVOKE_ENDPOINT, HTTP_ENDPOINT)}


def _annotations(record: Record, body: Body) -> dict[str, Any]:
    return _merged(record.annotations, _new_annotations(body))


def _merged(old: dict[str, V], given: Mapping[str, V | None] | None) -> dict[str, V]:
    merged = dict(old)
    for key, value in (given or {}).items():
        if value is None or value == "":
            merged.pop(key, None)
        else:
            merged[key] = value
    return merged
