"""The autoscaling loop: it decides how many replicas each function needs, and sets that as its target.

A tick decides for the functions that are awake or have a schedule, so the others cost nothing. It
comes each second while calls arrive or triggers are at work, and else only when a timeout or a
schedule is due. A call does not wait for one: it has the decision made on the spot, for just the
functions that it wakes.
"""

import logging
import math
import time
from collections.abc import Callable, Collection, Iterable, Sequence
from dataclasses import dataclass, field
from functools import partial
from typing import NoReturn

import trio

from agent.catalog.registry import Registry
from agent.dispatch.function import Function
from agent.dispatch.provisioner import Provisioner, ScaleTarget
from agent.functions.depends_on import Dependent, find_cycle, resolve, with_needs
from agent.functions.spec import FunctionSpec
from agent.observability.log import about, log
from agent.observability.metrics.samples import SampleStore
from agent.scaling.decision import Decision, decide
from agent.scaling.depends_on import unready, with_dependencies
from agent.scaling.function_settings import Rules
from agent.scaling.policies import History
from agent.scaling.scale_to_zero import Wake, wake_reasons
from agent.scaling.triggers import Reading, Triggers
from agent.tasks import Alarm, in_slices

TICK = 1
_DEPENDENCY_CHECK = 0.05
_JUST_AFTER = 0.001
_JUST_NOW = 0.01  # or the call that asks for the decision would be past a timeout of 0


@dataclass(eq=False)
class _FunctionState:
    function: Function
    provisioner: Provisioner | None  # workers have none, but they wake others and are waited for
    spec: FunctionSpec
    job: str
    triggers: Triggers
    history: History = field(default_factory=History)
    readings: Sequence[Reading] = ()
    decision: Decision | None = None
    problems: set[tuple[str, str]] = field(default_factory=set)  # that the log has told of

    @property
    def current(self) -> int:
        if self.decision and self.decision.triggers:
            return self.decision.replicas
        return len(self.function.pool.members) + (self.provisioner.starting if self.provisioner else 0)


class Scaler:
    def __init__(
        self, registry: Registry, samples: SampleStore, clock: Callable[[], float] = time.time
    ) -> None:
        self.on_wake: Callable[[], None] = lambda: None
        self._registry = registry
        self._samples = samples
        self._clock = clock
        self._states: dict[str, _FunctionState] = {}  # this and the rest are by qualified name
        self._rules: dict[str, Rules] = {}
        self._wake_with_any: set[str] = set()
        self._dependents: dict[str, Dependent] = {}
        self._mentioned: set[str] = set()  # in their DependsOn
        self._needed: set[str] = set()  # and what that stands for
        self._due: set[str] = set()  # at the next tick
        self._held_back: set[str] = set()  # by dependencies
        self._new_wakes: dict[str, Wake] = {}  # since the tick began, which takes a while
        self._next_tick = math.inf
        self._alarm = Alarm()
        registry.followers.append(self._follow)

    def explain(self, functions: Iterable[Function]) -> dict[Function, Decision]:
        """The decision as it stands at this moment. Virtual functions have none."""
        now, names = self._clock(), [function.spec.qualified_name for function in functions]
        wakes = self._wakes(now, names)
        states = {name: self._states[name] for name in names if self._states[name].provisioner}
        return {each.function: self._decide(name, now, wakes[name])[0] for name, each in states.items()}

    def last_decision(self, function: Function) -> Decision | None:
        state = self._states.get(function.spec.qualified_name)
        return state.decision if state else None

    async def run(self) -> NoReturn:
        while True:
            await self._alarm.wait()
            if trio.current_time() >= self._next_tick:
                await self.tick()
            else:
                self._decide_now(self._held_back)
            self._alarm.ring_by(self._next_tick)

    async def tick(self) -> None:
        self._next_tick = math.inf
        self._new_wakes.clear()
        now, names = self._clock(), self._with_dependencies(self._due & self._states.keys())
        self._due, wakes = set(), self._wakes(now, names)
        for name in names:
            self._states[name].function.pool.on_activity = partial(self._on_call, name)
        async for name in in_slices(names):
            if name in self._states:
                latest = max(wakes[name], self._new_wakes.get(name, wakes[name]), key=lambda wake: wake.until)
                self._apply(name, now, latest)

    def _follow(self, changed: Sequence[Function], removed: Sequence[Function]) -> None:
        specs = [function.spec for function in (*removed, *changed)]
        was_linked = any(spec.qualified_name in self._dependents for spec in specs)
        for function in removed:
            self._drop(function.spec.qualified_name)
        before = {function: self._states.get(function.spec.qualified_name) for function in changed}
        for function, old in before.items():  # all of these first, since a name may pass between two
            if old and old.job != self._registry.name_of(function):
                self._samples.forget(old.job)
        for function, old in before.items():
            self._keep(function, old)
        names = {function.spec.qualified_name for function in changed}
        if was_linked or any(
            spec.slimfaas.depends_on or {spec.fn.name, spec.qualified_name} & self._mentioned
            for spec in specs
        ):
            names |= self._link()
        self._decide_now(names)

    def _drop(self, name: str) -> None:
        self._samples.forget(self._states.pop(name).job)
        del self._rules[name]
        self._dependents.pop(name, None)
        self._wake_with_any.discard(name)
        self._held_back.discard(name)

    def _keep(self, function: Function, old: _FunctionState | None) -> None:
        spec, name, job = function.spec, function.spec.qualified_name, self._registry.name_of(function)
        triggers = Triggers(spec.slimfaas.scale, job, self._samples.namespace)
        state = self._states[name] = _FunctionState(
            function, self._registry.provisioner_of(function), spec, job, triggers
        )
        if old:  # a deploy does not start its windows afresh
            state.history, state.decision = old.history, old.decision
        self._samples.require(job, triggers.metric_names)
        function.pool.on_activity = partial(self._on_call, name)
        self._rules[name] = rules = Rules.of(spec, ())
        (self._wake_with_any.add if rules.wakes_with_any else self._wake_with_any.discard)(name)
        self._dependents.pop(name, None)
        if spec.slimfaas.depends_on:
            self._dependents[name] = Dependent.of(spec)

    def _link(self) -> set[str]:
        """Resolve `DependsOn` anew. Returns the functions for which it now stands for others."""

        def named(plain_name: str) -> Iterable[Dependent]:
            return (Dependent.of(function.spec) for function in self._registry.with_plain_name(plain_name))

        dependents = list(self._dependents.values())
        graph = _dependencies(with_needs(dependents, named))
        self._mentioned = {name for dependent in dependents for name in dependent.depends_on}
        self._needed = {name for needs in graph.values() for name in needs}
        relinked = {name for name, needs in graph.items() if self._rules[name].depends_on != needs}
        for name in relinked:
            self._rules[name] = Rules.of(self._states[name].spec, graph[name])
        return relinked

    def _with_dependencies(self, names: Iterable[str]) -> dict[str, Rules]:
        """All that a call to any of these wakes."""
        woken: dict[str, Rules] = {}
        for origin in (*names, *self._wake_with_any):
            woken |= with_dependencies(origin, self._rules)
        return woken

    def _on_call(self, name: str) -> None:
        if name not in self._states:
            return
        now, woken = self._clock(), self._with_dependencies([name])
        wakes = wake_reasons(now, woken, self._calls(now, woken))
        self._new_wakes |= wakes
        for each, wake in wakes.items():
            if not ((last := self._states[each].decision) and last.woken_by):
                self._apply(each, now, wake)
                self.on_wake()
        self._tick_by(name, TICK)

    def _decide_now(self, names: Iterable[str]) -> None:
        if names := sorted(names):
            wakes = self._wakes(now := self._clock(), names)
            for name in names:
                self._new_wakes[name] = wakes[name]
                self._apply(name, now, wakes[name])

    def _wakes(self, now: float, names: Collection[str]) -> dict[str, Wake]:
        """Right for these. Other functions are looked at only if they could keep one of these awake."""
        linked = [] if self._needed.isdisjoint(names) else [*self._dependents, *self._needed]
        involved = [*linked, *names]
        rules = self._rules
        if self._wake_with_any.isdisjoint(involved):
            rules = {name: self._rules[name] for name in involved}
        return wake_reasons(now, rules, self._calls(now, rules))

    def _calls(self, now: float, names: Iterable[str]) -> dict[str, float]:
        """Pools keep time by trio's clock, and schedules by the wall's."""
        moment, calls = trio.current_time(), {}
        for name in names:
            pool = self._states[name].function.pool
            last = max(pool.last_activity, pool.peer_load.last_activity)
            calls[name] = now - (age if (age := moment - last) > _JUST_NOW else 0)
        return calls

    def _decide(self, name: str, now: float, wake: Wake) -> tuple[Decision, History]:
        state, rules = self._states[name], self._rules[name]
        ready = {each: len(self._states[each].function.pool.members) for each in rules.depends_on}
        waiting_for = tuple(self._states[each].job for each in unready(rules, self._rules, ready))
        if wake.source in self._states:
            wake = wake._replace(source=self._states[wake.source].job)
        return decide(now, rules, state.history, state.current, wake, waiting_for, state.readings)

    def _apply(self, name: str, now: float, wake: Wake) -> None:
        state, rules = self._states[name], self._rules[name]
        if state.provisioner is None:
            return
        if rules.scale.triggers:
            state.readings = state.triggers.read(self._samples, now)
        decision, state.history = self._decide(name, now, wake)
        _log_problems(state, decision)
        before, state.decision = state.decision, decision
        state.provisioner.scale_to(_scale_target(decision, rules))

        if decision.waiting_for:
            self._held_back.add(name)
            self._alarm.ring_by(trio.current_time() + _DEPENDENCY_CHECK)
        else:
            self._held_back.discard(name)
        if decision.idle_in is None:
            state.function.pool.on_activity = partial(self._on_call, name)
            if before and before.replicas != decision.replicas:  # once more, to report where it has come to
                self._tick_by(name, TICK)
        else:  # a function with no timeout stays awake only for as long as its call lasts
            self._tick_by(name, max(decision.idle_in + _JUST_AFTER, 0.25))
        if rules.scale.triggers and decision.replicas:
            self._tick_by(name, TICK)
        elif rules.schedule.default.wake_up:
            self._tick_by(name, 60 - now % 60 + _JUST_AFTER)

    def _tick_by(self, name: str, seconds: float) -> None:
        self._due.add(name)
        self._next_tick = min(self._next_tick, trio.current_time() + seconds)
        self._alarm.ring_by(self._next_tick)


def _dependencies(functions: list[Dependent]) -> dict[str, tuple[str, ...]]:
    """A deploy that makes a cycle is refused, but workers, folders and clusters can close one later."""
    graph = resolve(functions)
    while cycle := find_cycle({name: needs for name, needs in graph.items() if needs}):
        log.warning("DependsOn makes the cycle %s, so its first step is ignored", " -> ".join(cycle))
        graph[cycle[0]] = tuple(name for name in graph[cycle[0]] if name != cycle[1])
    return graph


def _scale_target(decision: Decision, rules: Rules) -> ScaleTarget:
    guaranteed = rules.minimum if decision.woken_by in ("call", "any_call") else decision.floor
    wait_reason = (
        f"it depends on {', '.join(decision.waiting_for)}, not yet ready" if decision.waiting_for else ""
    )
    return ScaleTarget(
        decision.replicas, decision.ceiling, guaranteed, decision.woken_by is None, wait_reason
    )


def _log_problems(state: _FunctionState, decision: Decision) -> None:
    before, label = state.decision, state.spec.label
    if before and before.replicas != decision.replicas:
        level = logging.INFO if decision.triggers else logging.DEBUG  # or each cold start would be logged
        message = "scaling from %d to %d: %s"
        log.log(level, message, before.replicas, decision.replicas, decision.reason, extra=about(label))
    problems = {(each.name, each.problem) for each in decision.triggers if each.problem and decision.current}
    for name, problem in problems - state.problems:
        log.warning("the trigger %s is ignored: %s", name, problem, extra=about(label))
    state.problems = problems
