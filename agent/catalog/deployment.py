"""Deploying a function with its app and triggers, in one step. No I/O.

A deployment replaces what the last one declared, so that a line deleted from func.yaml is gone.
What was set in other ways, such as a password given with `fn config`, stays.
"""

from collections import Counter
from collections.abc import Iterable
from typing import Any, TypeVar

from msgspec import Struct, field
from msgspec.structs import replace

from agent.catalog.contents import Change, Contents
from agent.functions import model
from agent.functions.model import App, Declared, Fn, Record, Trigger
from agent.functions.spec import FunctionSpec
from agent.functions.values import InvalidValue
from agent.ids import new_id

V = TypeVar("V")

_UNSET = {"memory": model.DEFAULT_MEMORY, "timeout": None, "idle_timeout": None}


class DeployedApp(Struct, kw_only=True, forbid_unknown_fields=True):
    name: str = model.DEFAULT_APP
    config: dict[str, str] = {}
    annotations: dict[str, Any] = {}
    syslog_url: str = ""


class DeployedTrigger(Struct, kw_only=True, forbid_unknown_fields=True):
    name: str
    type: str = "http"
    source: str
    annotations: dict[str, Any] = {}


class Deployment(Struct, kw_only=True, forbid_unknown_fields=True):
    app: DeployedApp = field(default_factory=DeployedApp)
    name: str
    image: str
    image_id: str = ""  # what `image` stands for, if the agent is not to look that up
    memory: int | None = None
    timeout: int | float | None = None
    idle_timeout: int | float | None = None
    config: dict[str, str] = {}
    annotations: dict[str, Any] = {}
    triggers: list[DeployedTrigger] = []

    @classmethod
    def of(cls, spec: FunctionSpec, image: str) -> "Deployment":
        app, fn = spec.app, spec.fn
        return cls(
            app=DeployedApp(
                name=app.name, config=app.config, annotations=app.annotations, syslog_url=app.syslog_url
            ),
            name=fn.name,
            image=image,
            config=fn.config,
            annotations=fn.annotations,
            triggers=[
                DeployedTrigger(name=t.name, type=t.type, source=t.source, annotations=t.annotations)
                for t in spec.triggers
            ],
            **{key: getattr(fn, key) for key, unset in _UNSET.items() if getattr(fn, key) != unset},
        )


def deploy_together(contents: Contents, deployments: list[Deployment]) -> Change:
    names = Counter(f"{each.name}.{each.app.name}" for each in deployments)
    for name in (name for name, count in names.items() if count > 1):
        raise InvalidValue(("deployments",), f"two are named {name[:200]!r}")
    put: dict[str, Record] = {}
    remove: list[Record] = []
    for wanted in deployments:
        with contents.applied(Change(tuple(filter(None, [put.get(model.app_id(wanted.app.name))])))):
            change = deploy(contents, wanted)
        put |= {record.id: record for record in change.put}
        remove += change.remove
    return Change(tuple(put.values()), tuple(remove))


def deploy(contents: Contents, wanted: Deployment) -> Change:
    app = _app(contents, wanted.app)
    fn_id = model.fn_id(app.name, wanted.name)
    old = contents.find(Fn, fn_id) or Fn(id=fn_id, app_id=app.id, name=wanted.name, shape=app.shape)
    given = {key: value for key in _UNSET if (value := getattr(wanted, key)) is not None}
    names = tuple(trigger.name for trigger in wanted.triggers)
    if len(set(names)) < len(names):
        raise InvalidValue(("triggers",), "two have the same name")
    fn = replace(
        old,
        image=wanted.image,
        image_id=wanted.image_id,
        rollback=None,
        config=_without(old.config, old.declared.config) | wanted.config,
        annotations=_without(old.annotations, old.declared.annotations) | wanted.annotations,
        declared=Declared(tuple(given), tuple(wanted.config), tuple(wanted.annotations), names),
        **({key: _UNSET[key] for key in old.declared.fields} | given),
    )
    existing = {trigger.name: trigger for trigger in contents.all(Trigger, fn_id=fn.id)}
    triggers = [_trigger(fn, entry, existing.get(entry.name)) for entry in wanted.triggers]
    dropped = [existing[name] for name in old.declared.triggers if name in existing and name not in names]
    return Change((fn, app, *triggers), tuple(dropped))


def _app(contents: Contents, wanted: DeployedApp) -> App:
    """Only added to, since functions with different app files may share it."""
    app_id = model.app_id(wanted.name)
    old = contents.find(App, app_id) or App(id=app_id, name=wanted.name)
    return replace(
        old,
        config=old.config | wanted.config,
        annotations=old.annotations | wanted.annotations,
        syslog_url=wanted.syslog_url or old.syslog_url,
    )


def _trigger(fn: Fn, wanted: DeployedTrigger, old: Trigger | None) -> Trigger:
    old = old or Trigger(id=new_id(), app_id=fn.app_id, fn_id=fn.id, name=wanted.name, source="")
    return replace(old, type=wanted.type, source=wanted.source, annotations=wanted.annotations)


def _without(values: dict[str, V], keys: Iterable[str]) -> dict[str, V]:
    dropped = set(keys)
    return {key: value for key, value in values.items() if key not in dropped}
