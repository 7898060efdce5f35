"""A function as a worker's registration describes it, and the other way round. No I/O."""

from dataclasses import replace
from typing import Any

import msgspec

from agent.errors import UserError
from agent.functions.func_yaml import app_named
from agent.functions.model import DEFAULT_APP, MAX_TIMEOUT, Fn, fn_id
from agent.functions.slimfaas_annotations import PREFIX, Configuration, parse_slimfaas
from agent.functions.spec import FunctionSpec
from agent.functions.values import InvalidValue
from slimfaas_client import wire

_MOST_ENTRIES = 1000


def virtual_spec(given: wire.Registration) -> FunctionSpec:
    """Raises `UserError` for what a worker may not register."""
    name = given.function_name
    if not (name.strip(". ") and name.isprintable() and len(name) <= 255) or "/" in name:
        raise UserError("functionName must be 1 to 255 printable characters, with no slash")
    if len(given.events) + len(given.paths) + len(given.depends_on) > _MOST_ENTRIES:
        raise UserError(f"there may be at most {_MOST_ENTRIES} events, paths and dependencies")
    if not all(text.isprintable() for text, _ in (*given.events, *given.paths)):
        raise UserError("events' names and paths must be printable characters")
    default = _visibility(given.default_visibility)
    settings: dict[str, Any] = {
        "DefaultVisibility": default,
        "DefaultTrust": given.default_trust,
        "NumberParallelRequest": given.parallel_requests,
        "NumberParallelRequestPerPod": given.parallel_requests_per_pod,
        "SubscribeEvents": [f"{_visibility(own or default)}:{event}" for event, own in given.events],
        "PathsStartWithVisibility": [f"{_visibility(own)}:{path}" for path, own in given.paths],
        "DependsOn": list(given.depends_on),
        "Configuration": None if _problem_with(given.configuration) else given.configuration or None,
    }
    annotations = {PREFIX + key: value for key, value in settings.items() if value not in (None, [])}
    app = app_named(DEFAULT_APP)
    fn = Fn(id=fn_id(app.name, name), app_id=app.id, name=name, annotations=annotations)
    return replace(FunctionSpec.of(app, fn), virtual=True)


def differences(first: wire.Registration, second: wire.Registration) -> list[str]:
    """The settings in which two registrations differ. As in SlimFaas, a list's order does not count."""

    def settings(given: wire.Registration) -> dict[str, Any]:
        found = wire.register_payload(given)["configuration"]
        return {key: sorted(map(repr, v)) if isinstance(v, list) else v for key, v in found.items()}

    theirs = settings(second)
    return [key for key, value in settings(first).items() if value != theirs[key]]


def announced_configuration(spec: FunctionSpec) -> str:
    """For a gateway whose one clock must cover both of ours: the wait for a replica, and the run."""
    sections = {}
    for field in msgspec.structs.fields(Configuration):
        route = getattr(spec.slimfaas.configuration, field.name)
        clocks = spec.clocks(route)
        seconds = route.http_timeout or min(clocks.wait + clocks.run, MAX_TIMEOUT)
        sections[field.encode_name] = msgspec.to_builtins(route) | {"HttpTimeout": seconds}
    return msgspec.json.encode(sections).decode()


def _visibility(given: str) -> str:
    if given.capitalize() not in ("Public", "Private"):  # a slip must not make it public
        raise UserError(f"a visibility is Public or Private, not {given[:60]!r}")
    return given.capitalize()


def ignored_configuration(given: wire.Registration) -> str | None:
    """A warning, if the string seems to be meant as SlimFaas/Configuration and cannot be used as that."""
    problem = _problem_with(given.configuration)
    return (
        f"its configuration is ignored: {problem}" if problem and "Default" in given.configuration else None
    )


def _problem_with(configuration: str) -> str | None:
    """SlimFaas only compares this string, so workers may use it for anything, and we refuse none."""
    try:
        parse_slimfaas({PREFIX + "Configuration": configuration})
    except (InvalidValue, UnicodeError, RecursionError) as error:
        return str(error)
    return None
