"""Choosing series by name and labels."""

from collections.abc import Collection
from dataclasses import dataclass
from typing import Protocol

from agent.observability.promql.limits import (
    MAX_PATTERN_MEMORY,
    PATTERN_WORK,
    SERIES_WORK,
    Budget,
    QueryError,
)
from agent.observability.promql.series import Series

_PLATFORM_PREFIX = "slimfaas_"


def function_labels(metric: str) -> tuple[str, ...]:
    """The labels that say which function a series of this metric belongs to."""
    return ("job", "function") if metric.startswith(_PLATFORM_PREFIX) else ("job",)


class Source(Protocol):
    def series(self, name: str, job: str | None, start: float, end: float) -> Collection[Series]:
        """The series of a metric, of one function or of all, for a query that looks at this span."""


class Pattern:
    """A regular expression that must match a whole value. RE2 takes linear time, which `re` does not."""

    def __init__(self, text: str) -> None:
        import re2

        options = re2.Options()
        options.max_mem, options.log_errors, options.never_capture = MAX_PATTERN_MEMORY, False, True
        try:
            self._compiled = re2.compile(text.encode(), options)
        except re2.error as error:
            problem = error.args[0].decode(errors="replace")[:100]
            raise QueryError(f"the regular expression {text[:60]!r} cannot be used: {problem}") from error
        self._size: int = self._compiled.programsize

    def matches(self, value: str, budget: Budget) -> bool:
        encoded = value.encode()
        budget.spend(PATTERN_WORK + len(encoded) * self._size // 4)
        return self._compiled.fullmatch(encoded) is not None


@dataclass(frozen=True, slots=True)
class Matcher:
    """An absent label counts as an empty one."""

    label: str
    wanted: str | Pattern
    negated: bool = False

    def filter(self, candidates: Collection[Series], budget: Budget) -> list[Series]:
        label, wanted, negated = self.label, self.wanted, self.negated
        if isinstance(wanted, str):
            return [series for series in candidates if (series.labels.get(label, "") == wanted) != negated]
        values = {series.labels.get(label, "") for series in candidates}
        passing = {value for value in values if wanted.matches(value, budget) != negated}
        return [series for series in candidates if series.labels.get(label, "") in passing]


class Selector:
    def __init__(self, name: str, matchers: list[Matcher], own_job: str | None) -> None:
        """Unless a matcher says which functions are meant, it sees only those of `own_job`."""
        naming = [matcher for matcher in matchers if matcher.label in function_labels(name)]
        self._name = name
        self._job = None if naming else own_job
        for matcher in naming:
            if isinstance(matcher.wanted, str) and not matcher.negated:
                self._job, matchers = matcher.wanted, [other for other in matchers if other is not matcher]
                break
        self._matchers = sorted(matchers, key=lambda matcher: isinstance(matcher.wanted, Pattern))
        self._work = SERIES_WORK + 2 * len(matchers)

    def select(self, source: Source, start: float, end: float, budget: Budget) -> Collection[Series]:
        found = source.series(self._name, self._job, start, end)
        budget.spend(self._work * len(found))
        for matcher in self._matchers:
            found = matcher.filter(found, budget)
        return found
