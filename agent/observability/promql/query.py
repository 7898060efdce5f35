"""A checked and compiled PromQL query, ready to evaluate."""

from dataclasses import dataclass

from agent.observability.promql.limits import MAX_WORK, Budget
from agent.observability.promql.selectors import Source
from agent.observability.promql.series import Vector
from agent.observability.promql.steps import Context, Step
from agent.observability.promql.text import mask


@dataclass(frozen=True, slots=True)
class Query:
    metric_names: frozenset[str]
    _root: Step

    @property
    def per_replica(self) -> bool:
        """Whether its value describes one replica, and not the total over all of them."""
        return self._root.name in ("avg", "histogram_quantile")

    def evaluate(self, source: Source, now: float, work: int = MAX_WORK) -> float:
        """One number, which is NaN if there is no data. Raises `QueryError`."""
        return self._root.number(Context(source, now, Budget(work)))

    def vector(self, source: Source, now: float) -> Vector:
        """The series that `evaluate` reduces."""
        return self._root.run(Context(source, now, Budget(MAX_WORK)))


def compile_query(text: str, app: str | None = None, namespace: str = "default") -> Query:
    """Selectors that name no function see the series of `app`, or all if it is None. Raises `QueryError`."""
    from agent.observability.promql.compiler import (
        Compiler,  # an agent with no triggers never loads the parser
    )

    compiler = Compiler(mask(text), app, namespace)
    root = compiler.compile()
    return Query(frozenset(compiler.metric_names), root)


def check_query(text: str) -> None:
    """Raises `QueryError` unless this could be a function's trigger."""
    compile_query(text, app="app")
