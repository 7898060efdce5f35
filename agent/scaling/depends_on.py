"""Following `DependsOn` between functions: which to wake, and which to wait for."""

from collections.abc import Mapping

from agent.scaling.function_settings import Rules


def with_dependencies(name: str, functions: Mapping[str, Rules]) -> dict[str, Rules]:
    """A function and all that it needs, however indirectly: those that a call to it wakes."""
    return {each: functions[each] for each in (name, *inherit({name: 0}, functions))}


def inherit(times: Mapping[str, float], functions: Mapping[str, Rules]) -> dict[str, tuple[float, str]]:
    """For each function that others need, the latest of their times, and whose it is."""
    inherited: dict[str, tuple[float, str]] = {}
    dependents = [name for name in times if functions[name].depends_on]
    for origin in sorted(dependents, key=times.__getitem__, reverse=True):  # so each is visited once
        pending = list(functions[origin].depends_on)
        while pending:
            name = pending.pop()
            if name in functions and name not in inherited:
                inherited[name] = times[origin], origin
                pending += functions[name].depends_on
    return inherited


def unready(rules: Rules, functions: Mapping[str, Rules], ready: Mapping[str, int]) -> tuple[str, ...]:
    """The dependencies that have fewer replicas ready than they wake up with."""
    if not rules.depends_on:
        return ()
    known = (name for name in rules.depends_on if name in functions)
    return tuple(name for name in known if ready.get(name, 0) < functions[name].awake_floor)
