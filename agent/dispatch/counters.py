"""One function's call counts and duration histograms. Plain numbers, since every call updates them."""

from bisect import bisect_left
from collections import Counter
from dataclasses import dataclass, field
from itertools import accumulate

BOUNDS = (0.005, 0.01, 0.025, 0.05, 0.1, 0.25, 0.5, 1, 2.5, 5, 10, 30, 120)
_LABELS = (*(f"{bound:g}" for bound in BOUNDS), "+Inf")


@dataclass(slots=True)
class Durations:
    counts: list[int] = field(default_factory=lambda: [0] * len(_LABELS))
    total: float = 0

    def add(self, seconds: float) -> None:
        self.counts[bisect_left(BOUNDS, seconds)] += 1
        self.total += seconds

    def __add__(self, other: "Durations") -> "Durations":
        return Durations(
            list(map(sum, zip(self.counts, other.counts, strict=True))), self.total + other.total
        )

    def buckets(self) -> list[tuple[str, int]]:
        """As Prometheus has them: each bound, and how many took no longer."""
        return list(zip(_LABELS, accumulate(self.counts), strict=True))


@dataclass(slots=True)
class CallCounters:
    statuses: Counter[int] = field(default_factory=Counter)
    calls: Durations = field(default_factory=Durations)
    peer_calls: Durations = field(default_factory=Durations)  # on agents that share its replicas
    waits: Durations = field(default_factory=Durations)
    starts: Durations = field(default_factory=Durations)  # of replicas, until ready
    cold_calls: int = 0  # those that waited for a replica to start
