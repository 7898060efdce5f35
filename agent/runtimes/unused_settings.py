"""Naming a function's settings that its runtime cannot act on."""

from agent.functions.spec import FunctionSpec
from agent.observability.log import about, log


def warn_of_unused(spec: FunctionSpec, options: tuple[str, ...], where: str) -> None:
    """The app's `syslog_url` is always among them, since only a Docker engine acts on it."""
    settings = {key: getattr(spec.options, key) for key in options} | {"syslog_url": spec.app.syslog_url}
    for key, value in settings.items():
        if value:
            log.warning("`%s` has no effect on %s", key, where, extra=about(spec.label))
