"""The last half hour of the metrics that queries ask for, by name and then by function.

A function is known by its `job`: its name on SlimFaas's routes. Times are Unix seconds.
"""

import math
from collections import Counter
from collections.abc import Callable, Collection, Iterable
from dataclasses import dataclass, field

from msgspec import Struct

from agent.observability.metrics.text_format import Sample
from agent.observability.promql.selectors import function_labels
from agent.observability.promql.series import Labels, Series

RETENTION = 30 * 60
DEFAULT_INTERVAL = 5
_LOOKBACK_INTERVALS = 3


@dataclass(frozen=True)
class StoreLimits:
    series: int = 50_000
    series_per_function: int = 10_000
    points: int = 4_000_000  # of 16 bytes. Beyond this, history gets shorter and new samples still come in.
    labels: int = 32
    label_characters: int = 1024  # all the names and values of one series
    debug_names: int = 256


class StoreSummary(Struct, frozen=True, rename="camel"):
    """The body of `/debug/store`."""

    requested_metric_names: list[str]
    timestamp_buckets: int
    series_count: int
    total_points: int


@dataclass(slots=True)
class _Family:
    """One function's series of one name."""

    published: dict[Labels, Series] = field(default_factory=dict)  # by the agent
    scraped: dict[Labels, Series] = field(default_factory=dict)
    scraped_from: float = math.inf
    scraped_until: float = -math.inf  # until when the newest of them stands for the present

    def visible(self, start: float, end: float) -> Collection[Series]:
        """Both count the same calls, so a query gets one or the other, whatever labels it asks for."""
        replaced = self.scraped and self.scraped_from <= end and start < self.scraped_until
        return (self.scraped if replaced or not self.published else self.published).values()


_Target = dict[tuple[str, Labels], Series]  # what one replica, or the agent, reports for a function


class SampleStore:
    def __init__(self, namespace: str = "default", limits: StoreLimits | None = None) -> None:
        self.namespace = namespace
        self._limits = limits or StoreLimits()
        self._families: dict[str, dict[str, _Family]] = {}
        self._targets: dict[str, dict[str | None, _Target]] = {}
        self._sizes: Counter[str] = Counter()
        self._size = 0
        self._trigger_names: dict[str, frozenset[str]] = {}
        self._debug_names: dict[str, float] = {}  # until when each is kept; the most recent last
        self._requested: frozenset[str] | None = None
        self._seconds: set[int] = set()  # those in which something was recorded
        self.on_request: Callable[[], None] = lambda: None
        self.latest: float | None = None  # the time of the last sample

    @property
    def requested(self) -> frozenset[str]:
        if self._requested is None:
            self._requested = frozenset(self._debug_names).union(*self._trigger_names.values())
        return self._requested

    def require(self, job: str, names: Iterable[str]) -> None:
        """Keep what this function's triggers read, in place of what they read before."""
        wanted, before = frozenset(names), self._trigger_names.pop(job, frozenset())
        if wanted:
            self._trigger_names[job] = wanted
        if before - wanted or (wanted and wanted - self.requested):
            self._requested = None
        if wanted:
            self.on_request()

    def request(self, names: Iterable[str], until: float = math.inf) -> None:
        """Keep what a debug query reads until then, unless enough other names push it out before."""
        for name in names:
            self._debug_names[name] = max(until, self._debug_names.pop(name, until))
            if len(self._debug_names) > self._limits.debug_names:
                del self._debug_names[next(iter(self._debug_names))]
        self._requested = None
        self.on_request()

    def record(
        self,
        now: float,
        job: str,
        pod: str | None,
        samples: Iterable[Sample],
        interval: float = DEFAULT_INTERVAL,
    ) -> int:
        """Take all that one replica reports, or with no `pod`, all that the agent does for this function.

        Series that it reported before, and not now, have ended. Returns how many the limits kept out.
        """
        requested, lookback = self.requested, _LOOKBACK_INTERVALS * interval
        target = self._targets.setdefault(job, {}).setdefault(pod, {})
        values = {(name, labels): value for name, labels, value in samples if name in requested}
        for key in target.keys() - values.keys():
            target[key].ended_at = min(target[key].ended_at, now)
        refused = self._admit(job, pod, [key for key in values if key not in target])
        oldest, most = now - RETENTION, self._points_per_series()
        recorded = set()
        for key, value in values.items():
            if series := target.get(key):
                series.append(now, value, lookback)
                series.trim(oldest, most)
                recorded.add(key[0])
        if recorded:
            self.latest = now
            self._seconds.add(int(now))
        for name in recorded if pod is not None else ():
            family = self._families[name][job]
            family.scraped_from, family.scraped_until = min(family.scraped_from, now), now + lookback
        return refused

    def end(self, now: float, job: str, pod: str) -> None:
        """A replica has left. Its samples still count in ranges, but no longer stand for the present."""
        for series in self._targets.get(job, {}).get(pod, {}).values():
            series.ended_at = min(series.ended_at, now)

    def forget(self, job: str) -> None:
        """A function was removed."""
        self.require(job, ())
        for pod, target in self._targets.get(job, {}).items():
            self._remove(job, pod, list(target))
        self._targets.pop(job, None)
        self._sizes.pop(job, None)

    def prune(self, now: float) -> None:
        """Free what is too old or no longer requested. It visits every series: once a minute is enough."""
        self._debug_names = {name: until for name, until in self._debug_names.items() if until > now}
        self._requested = None
        requested, oldest, most = self.requested, now - RETENTION, self._points_per_series()
        for job, targets in self._targets.items():
            for pod, target in list(targets.items()):
                for series in target.values():
                    series.trim(oldest, most)
                unused = [
                    key for key, series in target.items() if not series.times or key[0] not in requested
                ]
                self._remove(job, pod, unused)
                if not target:
                    del targets[pod]
        self._seconds = {second for second in self._seconds if int(oldest) <= second <= now}

    def series(self, name: str, job: str | None, start: float, end: float) -> Collection[Series]:
        families = self._families.get(name, {})
        if job is None:
            return [series for family in families.values() for series in family.visible(start, end)]
        return families[job].visible(start, end) if job in families else ()

    def summary(self) -> StoreSummary:
        targets = (target for targets in self._targets.values() for target in targets.values())
        points = sum(len(series.times) for target in targets for series in target.values())
        return StoreSummary(sorted(self.requested), len(self._seconds) if points else 0, self._size, points)

    def _points_per_series(self) -> int:
        return max(2, self._limits.points // max(1, self._size))

    def _room(self, job: str) -> int:
        return min(self._limits.series - self._size, self._limits.series_per_function - self._sizes[job])

    def _admit(self, job: str, pod: str | None, keys: list[tuple[str, Labels]]) -> int:
        if pod is not None and keys and self._room(job) < len(keys):  # the present matters more
            for other, target in self._targets[job].items():
                self._remove(job, other, [key for key, each in target.items() if each.ended_at < math.inf])
        refused = 0
        for name, labels in keys:
            # The agent's series are few, and no replica may crowd them out.
            if pod is not None and (self._room(job) <= 0 or self._too_large(labels)):
                refused += 1
                continue
            series = Series(self._labelled(name, labels, job, pod))
            family = self._families.setdefault(name, {}).setdefault(job, _Family())
            members = family.published if pod is None else family.scraped
            if members.setdefault(series.key, series) is not series:
                refused += 1
                continue
            self._targets[job][pod][name, labels] = series
            self._sizes[job] += 1
            self._size += 1
        return refused

    def _too_large(self, labels: Labels) -> bool:
        characters = sum(len(label) + len(value) for label, value in labels)
        return len(labels) > self._limits.labels or characters > self._limits.label_characters

    def _labelled(self, name: str, labels: Labels, job: str, pod: str | None) -> dict[str, str]:
        """Ours win, so that no replica can speak for another function. Its own are kept under a prefix."""
        ours = {"namespace": self.namespace, **dict.fromkeys(function_labels(name), job)}
        if pod is not None:
            ours["pod"] = pod
        displaced = {f"exported_{label}": value for label, value in labels if ours.get(label, value) != value}
        return dict(labels) | displaced | ours

    def _remove(self, job: str, pod: str | None, keys: list[tuple[str, Labels]]) -> None:
        for key in keys:
            series, families = self._targets[job][pod].pop(key), self._families[key[0]]
            family = families[job]
            del (family.published if pod is None else family.scraped)[series.key]
            if not family.published and not family.scraped:
                del families[job]
            if not families:
                del self._families[key[0]]
            self._sizes[job] -= 1
            self._size -= 1
