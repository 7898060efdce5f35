"""Which workers are registered under which names. A virtual function lasts as long as its workers."""

from dataclasses import dataclass

import trio

from agent.dispatch.function import Function
from agent.errors import UserError
from agent.functions.registration import differences, ignored_configuration, virtual_spec
from agent.log import about, log
from agent.registry import Registry
from slimfaas_client.wire import Registration


@dataclass
class _Crew:
    registration: Registration
    function: Function
    size: int = 0


class Roster:
    def __init__(self, registry: Registry, deploying: trio.Lock) -> None:
        self._registry = registry
        self._deploying = deploying
        self._crews: dict[str, _Crew] = {}

    async def join(self, given: Registration) -> Function:
        """Raises `UserError` to refuse. Whoever joined must `leave`."""
        name, spec = given.function_name, virtual_spec(given)
        async with self._deploying:  # a deploy that is under way may be taking the name
            if crew := self._crews.get(name):
                if differing := differences(crew.registration, given):
                    raise UserError(
                        f"Function '{name}' already has registered clients with a different configuration"
                        f" ({', '.join(differing)}). All workers of a function must agree."
                    )
            elif self._registry.by_name(name) or self._registry.by_name(spec.qualified_name):
                raise UserError(
                    f"Function '{name}' is already declared as a deployed function."
                    " Register under another name, or delete that function."
                )
            else:
                if problem := ignored_configuration(given):
                    log.warning("%s", problem, extra=about(spec.label))
                crew = self._crews[name] = _Crew(given, self._registry.add_virtual(spec))
            crew.size += 1
        return crew.function

    def leave(self, function: Function) -> None:
        crew = self._crews[function.spec.fn.name]
        crew.size -= 1
        if not crew.size:
            del self._crews[function.spec.fn.name]
            self._registry.remove_virtual(function)
