"""The function that a workload's annotations describe. No I/O.

Nobody is there to refuse a wrong value to, so it costs only its own setting.
"""

from collections.abc import Mapping
from dataclasses import replace
from typing import Any

from agent.functions import options, slimfaas_annotations
from agent.functions.func_yaml import app_named
from agent.functions.model import DEFAULT_APP, Fn, fn_id
from agent.functions.spec import FunctionSpec
from agent.functions.values import InvalidValue
from agent.runtimes.kubernetes.objects import StatefulSet, Workload

TRUST = "SlimFaas/DefaultTrust"

_SCRAPE = "prometheus.io/scrape"
_OUR_KEYS = tuple(
    options.PREFIX + name for name in ("max_replicas", "port", "concurrency", "rate_limit", "buffer_requests")
)
# To leave these out would open what their author meant to close.
_CLOSED = {
    "SlimFaas/DefaultVisibility": "Private",
    "SlimFaas/PathsStartWithVisibility": "Private:/",
    TRUST: "Untrusted",
}


def annotations_of(workload: Workload) -> dict[str, str]:
    """Those that concern us, or none if it is not a function. The pod template's win."""
    given = workload.metadata.annotations | workload.spec.template.metadata.annotations
    if given.get("SlimFaas/Function", "").strip().lower() != "true" or workload.metadata.deletion_timestamp:
        return {}
    prefixes = (slimfaas_annotations.PREFIX.lower(), options.PREFIX, "prometheus.io/")
    return {key: value for key, value in given.items() if key.lower().startswith(prefixes) and value.strip()}


def describe(workload: Workload) -> tuple[FunctionSpec, list[str]]:
    """Its spec, and warnings."""
    usable: dict[str, Any] = {}
    warnings = []
    for key, value in annotations_of(workload).items():
        if key.startswith(options.PREFIX) and key not in _OUR_KEYS:
            warnings.append(f"the annotation {key} has no effect on a {workload.key.kind}")
        elif (problem := _problem_with(key, value)) is None:
            usable[key] = value
        elif key in _CLOSED:
            usable[key] = _CLOSED[key]
            warnings.append(f"the annotation {key} is taken as {_CLOSED[key]!r}: {problem}")
        else:
            warnings.append(f"the annotation {key} is ignored: {problem}")
    warnings += (warning for _, warning in slimfaas_annotations.ignored_annotations(usable))

    app, name = app_named(DEFAULT_APP), workload.metadata.name
    image = next((container.image for container in workload.spec.template.spec.containers), "")
    usable[options.PREFIX + "protocol"] = "http"
    settings = slimfaas_annotations.parse_slimfaas(usable)
    if isinstance(workload, StatefulSet) and not (settings.scale.triggers or settings.scale.replica_max):
        # Each new member of a database has a volume and a part to play, so demand alone adds none.
        usable.setdefault(
            options.PREFIX + "max_replicas", max(settings.replicas_at_start, settings.replicas_min, 1)
        )
    fn = Fn(id=fn_id(app.name, name), app_id=app.id, name=name, image=image, annotations=usable)
    return replace(FunctionSpec.of(app, fn), workload=workload.key.kind), warnings


def says_trusted(annotations: Mapping[str, str]) -> bool:
    return annotations.get(TRUST, "").strip().lower() in ("", "trusted")


def _problem_with(key: str, value: str) -> str | None:
    alone = {_SCRAPE: "true", key: value}
    try:
        slimfaas_annotations.parse_slimfaas(alone)
        options.parse_options(alone)
    except InvalidValue as error:
        return ": ".join((*error.key[2:], error.problem))
    except RecursionError:
        return "it is nested too deeply"
    return None
