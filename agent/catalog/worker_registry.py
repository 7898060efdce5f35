"""Which workers are registered under which names. A virtual function lasts as long as its workers."""

from collections.abc import Awaitable, Callable, Iterator
from dataclasses import dataclass

import trio

from agent.catalog.registry import Registry
from agent.dispatch.function import Function
from agent.dispatch.pool import Member
from agent.errors import UserError
from agent.functions.registration import differences, ignored_configuration, virtual_spec
from agent.observability.log import about, log
from slimfaas_client.wire import Registration


@dataclass
class _WorkerGroup:
    registration: Registration
    function: Function
    size: int = 0
    own: int = 0  # of those, the ones that are connected to this agent


class WorkerRegistry:
    def __init__(self, registry: Registry, deploying: trio.Lock) -> None:
        # For where there are other agents: asking them for a name, and telling them of our workers.
        self.reserve: Callable[[Registration], Awaitable[None]] | None = None
        self.on_change: Callable[[], None] = lambda: None
        self._registry = registry
        self._deploying = deploying
        self._groups: dict[str, _WorkerGroup] = {}
        self._reserving: Registration | None = None

    def own(self) -> Iterator[tuple[Registration, list[Member]]]:
        """The names that this agent's workers have, or are being given."""
        if self._reserving:
            yield self._reserving, []
        yield from (
            (group.registration, group.function.pool.members) for group in self._groups.values() if group.own
        )

    async def join(self, given: Registration) -> Function:
        """Raises `UserError` to refuse. Whoever joined must `leave`."""
        name = virtual_spec(given).fn.name
        async with self._deploying:  # a deploy that is under way may be taking the name
            if self.reserve and name not in self._groups and not self._registry.by_name(name):
                self._reserving = given
                try:
                    await self.reserve(given)
                finally:
                    self._reserving = None
            function = self.adopt(given)
            self._groups[name].own += 1
        self.on_change()
        return function

    def adopt(self, given: Registration) -> Function:
        """As `join`, for a worker that another agent has admitted."""
        if group := self._groups.get(name := given.function_name):
            require_same(group.registration, given)
        else:
            spec = virtual_spec(given)
            if self._registry.by_name(name) or self._registry.by_name(spec.qualified_name):
                raise name_is_taken(name)
            if problem := ignored_configuration(given):
                log.warning("%s", problem, extra=about(spec.label))
            group = self._groups[name] = _WorkerGroup(given, self._registry.add_virtual(spec))
        group.size += 1
        return group.function

    def leave(self, function: Function, *, own: bool = True) -> None:
        group = self._groups[function.spec.fn.name]
        group.size -= 1
        if own:
            group.own -= 1
            self.on_change()
        if not group.size:
            del self._groups[function.spec.fn.name]
            self._registry.remove_virtual(function)


def require_same(first: Registration, given: Registration) -> None:
    if differing := differences(first, given):
        raise UserError(
            f"Function '{given.function_name}' already has registered clients with a different configuration"
            f" ({', '.join(differing)}). All workers of a function must agree."
        )


def name_is_taken(name: str) -> UserError:
    advice = "Register under another name, or delete that function."
    return UserError(f"Function '{name}' is already declared as a deployed function. {advice}")
