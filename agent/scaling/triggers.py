"""Evaluating a function's PromQL triggers, and the number of replicas that each asks for."""

import math
from typing import NamedTuple

from agent.functions.scale_settings import Scale, Trigger
from agent.observability.promql import Query, QueryError, compile_query
from agent.observability.promql.limits import MAX_WORK
from agent.observability.promql.selectors import Source

_ROUNDING = 1 - 1e-9  # 3 * 0.1 / 0.1 is a little more than 3, and must not ask for 4
_MOST = 2**31 - 1


class Reading(NamedTuple):
    trigger: Trigger
    value: float
    per_replica: bool = False  # the query's value describes one replica
    error: str | None = None

    @property
    def problem(self) -> str | None:
        """Why the value cannot be used."""
        if 0 <= self.value < math.inf:
            return None
        if math.isnan(self.value):
            return self.error or "no data"
        return "the value is negative" if self.value < 0 else "the value is infinite"

    def wish(self, current: int) -> int:
        proportional = self.per_replica or self.trigger.metric_type == "Value"
        wanted = (current if proportional else 1) * self.value / self.trigger.threshold
        return math.ceil(min(wanted * _ROUNDING, _MOST))


class Triggers:
    """Compiled for one function. Build it again when the settings or the function's `job` change."""

    def __init__(self, scale: Scale, job: str, namespace: str = "default") -> None:
        self._queries = [(each, _compiled(each, job, namespace)) for each in scale.triggers]
        self.metric_names = frozenset(
            name for _, query in self._queries if isinstance(query, Query) for name in query.metric_names
        )

    def read(self, source: Source, now: float) -> list[Reading]:
        """They share one query's budget, since the event loop waits for them all."""
        work = MAX_WORK // max(1, len(self._queries))
        return [_read(trigger, query, source, now, work) for trigger, query in self._queries]


def _compiled(trigger: Trigger, job: str, namespace: str) -> Query | str:
    try:
        return compile_query(trigger.query, job, namespace)
    except QueryError as error:  # it was checked with other names, and these can spoil a pattern
        return str(error)


def _read(trigger: Trigger, query: Query | str, source: Source, now: float, work: int) -> Reading:
    if isinstance(query, str):
        return Reading(trigger, math.nan, error=query)
    try:
        return Reading(trigger, query.evaluate(source, now, work), query.per_replica)
    except QueryError as error:
        return Reading(trigger, math.nan, error=str(error))
