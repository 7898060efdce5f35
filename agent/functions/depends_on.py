"""Which functions `DependsOn` names, and the cycles that it must not make."""

from collections.abc import Callable, Iterable, Mapping, Sequence
from graphlib import CycleError, TopologicalSorter
from typing import NamedTuple

from agent.functions.scale_settings import DEPENDS_ON
from agent.functions.spec import FunctionSpec
from agent.functions.values import InvalidValue


class Dependent(NamedTuple):
    name: str
    app: str
    depends_on: tuple[str, ...]

    @classmethod
    def of(cls, spec: FunctionSpec) -> "Dependent":
        return cls(spec.fn.name, spec.app.name, spec.slimfaas.depends_on)


def resolve(functions: Iterable[Dependent]) -> dict[str, tuple[str, ...]]:
    """By qualified names, less those that nothing has. A plain name is sought in the same app first."""
    known = {f"{function.name}.{function.app}": function for function in functions}
    plain = {function.name: qualified for qualified, function in reversed(known.items())}

    def find(name: str, app: str) -> str | None:
        return next((each for each in (f"{name}.{app}", name) if each in known), plain.get(name))

    return {
        qualified: tuple(filter(None, (find(name, function.app) for name in function.depends_on)))
        for qualified, function in known.items()
    }


def with_needs(
    functions: Sequence[Dependent], named: Callable[[str], Iterable[Dependent]]
) -> list[Dependent]:
    """All that `resolve` needs for these. `named` gives the functions of a plain name, the first first."""
    found, asked = list(functions), set[str]()
    for function in found:
        for name in function.depends_on:
            for plain in {name, name.rpartition(".")[0]} - asked:
                asked.add(plain)
                found += named(plain)
    return [*found[len(functions) :], *functions]


def refuse_cycles(functions: Iterable[Dependent]) -> None:
    if cycle := find_cycle(resolve(functions)):
        problem = f"these would wait for each other: {' -> '.join(cycle)}"
        raise InvalidValue(("annotations", DEPENDS_ON), problem)


def find_cycle(depends_on: Mapping[str, Iterable[str]]) -> list[str] | None:
    """Names that each depend on the next, with the first again at the end."""
    try:
        TopologicalSorter(depends_on).prepare()
    except CycleError as error:
        return list(reversed(error.args[1]))
    return None
