"""The functions that can be called right now, found by id, by name or by trigger."""

from collections.abc import Callable, Iterable, Iterator

import trio

from agent.dispatch.function import Function
from agent.dispatch.pool import Pool
from agent.dispatch.supply import Supply
from agent.functions.routes import Match, Routes
from agent.functions.spec import FunctionSpec
from agent.log import about, log


class Registry:
    def __init__(self, nursery: trio.Nursery, supply: Callable[[Function], Supply], max_waiting: int) -> None:
        self._nursery = nursery
        self._supply = supply
        self._max_waiting = max_waiting
        self._functions: dict[str, Function] = {}
        self._offered: list[FunctionSpec] = []
        self._fleets: dict[str, Supply] = {}
        self._names: dict[str, Function] = {}
        self._routes: dict[str, Routes[Function]] = {}
        self._subscribers: dict[str, list[Function]] = {}
        self.followers: list[Callable[[list[Function]], None]] = []  # told of all functions at each change

    def __iter__(self) -> Iterator[Function]:
        return iter(self._functions.values())

    def by_id(self, fn_id: str) -> Function | None:
        return self._functions.get(fn_id)

    def by_name(self, name: str) -> Function | None:
        return self._names.get(name)

    def by_trigger(self, app: str, path: bytes) -> Match[Function] | None:
        routes = self._routes.get(app)
        return routes.match(path) if routes else None

    def by_event(self, event: str) -> list[Function]:
        return self._subscribers.get(event, [])

    def name_of(self, function: Function) -> str:
        """Its shortest name on SlimFaas's routes."""
        spec = function.spec
        return spec.fn.name if self._names.get(spec.fn.name) is function else spec.qualified_name

    def fleet_of(self, function: Function) -> Supply | None:
        """A virtual function has none."""
        return self._fleets.get(function.spec.fn.id)

    def has_workers(self, name: str) -> bool:
        return name in self._names and self._names[name].spec.virtual

    def add_virtual(self, spec: FunctionSpec) -> Function:
        function = self._functions[spec.fn.id] = Function(spec, Pool(self._max_waiting, round_robin=True))
        self._changed()
        return function

    def remove_virtual(self, function: Function) -> None:
        del self._functions[function.spec.fn.id]
        function.pool.close("the function's last worker has left")
        if any(spec.fn.id == function.spec.fn.id for spec in self._offered):
            self.offer(self._offered)
        else:
            self._changed()

    def offer(self, specs: Iterable[FunctionSpec]) -> None:
        """Offer exactly these. A plain name stays with its holder, and else goes to the first with it."""
        self._offered = list(specs)
        wanted = {spec.fn.id: spec for spec in self._offered}
        for fn_id in self._fleets.keys() - wanted.keys():
            del self._functions[fn_id]
            self._fleets.pop(fn_id).close()
        for fn_id, spec in wanted.items():
            if (function := self._functions.get(fn_id)) is None:
                function = self._functions[fn_id] = Function(spec, Pool(self._max_waiting))
                fleet = self._fleets[fn_id] = self._supply(function)
                self._nursery.start_soon(fleet.run)
            elif function.spec.virtual:  # a deploy would have been refused, but a new folder cannot be
                log.warning("is not offered while workers have its name", extra=about(spec.label))
            elif spec != function.spec:
                self._fleets[fn_id].update(spec)
        self._changed()

    def _changed(self) -> None:
        self._index()
        for follow in self.followers:
            follow(list(self))

    def _index(self) -> None:
        self._names = {function.spec.qualified_name: function for function in self}
        self._names |= {function.spec.fn.name: function for function in self if function.spec.virtual}
        self._routes, self._subscribers = {}, {}
        for function in self:
            spec = function.spec
            self._names.setdefault(spec.fn.name, function)
            for event in {subscription.event for subscription in spec.slimfaas.subscribe_events}:
                self._subscribers.setdefault(event, []).append(function)
            for trigger in spec.triggers_of("http"):
                self._routes.setdefault(spec.app.name, Routes()).add(trigger.source, function)
