"""The functions that can be called right now, found by id, by name or by trigger."""

from collections.abc import Callable, Collection, Iterable, Iterator, Sequence

import trio

from agent.dispatch.function import Function
from agent.dispatch.pool import Pool
from agent.dispatch.provisioner import Provisioner
from agent.functions.spec import FunctionSpec
from agent.functions.trigger_paths import Match, Routes
from agent.observability.log import about, log

# Takes functions that are new or have changed, and the ids of those that are no longer offered.
Offer = Callable[[Iterable[FunctionSpec], Collection[str]], None]
# Told of the functions that are new or have another spec or name, and of those that have gone.
Follower = Callable[[Sequence[Function], Sequence[Function]], None]


class Registry:
    def __init__(
        self, nursery: trio.Nursery, provisioner_for: Callable[[Function], Provisioner], max_waiting: int
    ) -> None:
        self._nursery = nursery
        self._provisioner_for = provisioner_for
        self._max_waiting = max_waiting
        self._functions: dict[str, Function] = {}
        self._hidden: dict[str, FunctionSpec] = {}  # offered, while workers have their names
        self._provisioners: dict[str, Provisioner] = {}
        self._claims: dict[str, list[Function]] = {}  # to each plain or qualified name, the first first
        self._names: dict[str, Function] = {}
        self._routes: dict[str, Routes[Function]] = {}
        self._subscribers: dict[str, dict[Function, None]] = {}
        self._changed: dict[Function, None] = {}
        self._removed: list[Function] = []
        self.followers: list[Follower] = []

    def __iter__(self) -> Iterator[Function]:
        return iter(self._functions.values())

    def __len__(self) -> int:
        return len(self._functions)

    def by_id(self, fn_id: str) -> Function | None:
        return self._functions.get(fn_id)

    def by_name(self, name: str) -> Function | None:
        return self._names.get(name)

    def by_trigger(self, app: str, path: bytes) -> Match[Function] | None:
        routes = self._routes.get(app)
        return routes.match(path) if routes else None

    def by_event(self, event: str) -> list[Function]:
        return list(self._subscribers.get(event, ()))

    def with_plain_name(self, plain_name: str) -> list[Function]:
        return [each for each in self._claims.get(plain_name, ()) if each.spec.fn.name == plain_name]

    def name_of(self, function: Function) -> str:
        """Its shortest name on SlimFaas's routes."""
        spec = function.spec
        return spec.fn.name if self._names.get(spec.fn.name) is function else spec.qualified_name

    def provisioner_of(self, function: Function) -> Provisioner | None:
        """A virtual function has none."""
        return self._provisioners.get(function.spec.fn.id)

    def wake(self, fn_id: str) -> None:
        """As a call would."""
        if function := self._functions.get(fn_id):
            function.pool.touch()

    def has_workers(self, name: str) -> bool:
        return name in self._names and self._names[name].spec.virtual

    def add_virtual(self, spec: FunctionSpec) -> Function:
        self._add(function := Function(spec, Pool(self._max_waiting, round_robin=True)))
        self._notify_followers()
        return function

    def remove_virtual(self, function: Function) -> None:
        self._remove(function)
        function.pool.close("the function's last worker has left")
        hidden = self._hidden.pop(function.spec.fn.id, None)
        self.offer([hidden] if hidden else [])

    def offer(self, specs: Iterable[FunctionSpec], withdrawn: Collection[str] = ()) -> None:
        """A plain name stays with its holder, and else goes to the first with it."""
        for fn_id in withdrawn:
            self._hidden.pop(fn_id, None)
            if provisioner := self._provisioners.pop(fn_id, None):
                self._remove(self._functions[fn_id])
                provisioner.close()
        for spec in specs:
            if (function := self._functions.get(spec.fn.id)) is None:
                self._add(function := Function(spec, Pool(self._max_waiting)))
                provisioner = self._provisioners[spec.fn.id] = self._provisioner_for(function)
                self._nursery.start_soon(provisioner.run)
            elif function.spec.virtual:  # a deploy would have been refused, but a new folder cannot be
                self._hidden[spec.fn.id] = spec
                log.warning("is not offered while workers have its name", extra=about(spec.label))
            elif spec != (old := function.spec):
                self._provisioners[spec.fn.id].update(spec)
                self._index(function, old, spec)
                self._changed[function] = None
        self._notify_followers()

    def _notify_followers(self) -> None:
        changed = [each for each in self._changed if self._functions.get(each.spec.fn.id) is each]
        removed, self._changed, self._removed = self._removed, {}, []
        for follow in self.followers:
            follow(changed, removed)

    def _add(self, function: Function) -> None:
        spec = function.spec
        self._functions[spec.fn.id], self._changed[function] = function, None
        for name in spec.fn.name, spec.qualified_name:
            self._claims.setdefault(name, []).append(function)
            self._assign_name(name)
        self._index(function, None, spec)

    def _remove(self, function: Function) -> None:
        spec = function.spec
        self._removed.append(self._functions.pop(spec.fn.id))
        for name in spec.fn.name, spec.qualified_name:
            self._claims[name].remove(function)
            self._assign_name(name)
        self._index(function, spec, None)

    def _assign_name(self, name: str) -> None:
        def rank(function: Function) -> int:
            return 1 if function.spec.qualified_name == name else 0 if function.spec.virtual else 2

        before = self._names.pop(name, None)
        if claims := self._claims[name]:
            self._names[name] = min(claims, key=rank)
        else:
            del self._claims[name]
        if before is not (after := self._names.get(name)):
            self._changed |= dict.fromkeys(filter(None, (before, after)))

    def _index(self, function: Function, old: FunctionSpec | None, new: FunctionSpec | None) -> None:
        old_events, new_events, app = _events(old), _events(new), function.spec.app.name
        for event in old_events - new_events:
            del self._subscribers[event][function]
            if not self._subscribers[event]:
                del self._subscribers[event]
        for event in new_events - old_events:
            self._subscribers.setdefault(event, {})[function] = None

        old_sources = _sources(old)
        new_sources = _sources(new)
        routes = self._routes.setdefault(app, Routes())
        for source in old_sources - new_sources:
            routes.remove(source, function)
        for source in new_sources - old_sources:
            routes.add(source, function)
        if routes.is_empty():
            del self._routes[app]


def _events(spec: FunctionSpec | None) -> set[str]:
    return {subscription.event for subscription in spec.slimfaas.subscribe_events} if spec else set()


def _sources(spec: FunctionSpec | None) -> set[str]:
    return {trigger.source for trigger in spec.triggers_of("http")} if spec else set()
