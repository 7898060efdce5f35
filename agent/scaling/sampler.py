"""The loop that fills the sample store: with the agent's own series, and with what replicas report."""

import math
import time
from collections import Counter
from collections.abc import Callable, Collection, Iterator
from dataclasses import dataclass, field
from typing import NamedTuple, NoReturn

import trio

from agent.catalog.registry import Registry
from agent.dispatch.counters import Durations
from agent.dispatch.function import Function
from agent.dispatch.pool import Member
from agent.functions.scraping import Scraping
from agent.observability.log import about, log
from agent.observability.metrics.samples import SampleStore
from agent.observability.metrics.text_format import Sample, ScrapeError
from agent.observability.promql.series import NO_LABELS
from agent.queue.lifecycle import State
from agent.scaling.scrape import scrape
from agent.tasks import Alarm, in_slices

CALLS = "http_server_requests_seconds"
QUEUE_GAUGES = {
    "slimfaas_function_queue_ready_items": (State.QUEUED,),
    "slimfaas_function_queue_in_flight_items": (State.RUNNING, State.DEFERRED),
    "slimfaas_function_queue_retry_pending_items": (State.RETRYING,),
}

QueueCounts = Callable[[str], Counter[State]]

_PRUNE_INTERVAL = 60
_MOST_SCRAPES = 256
_EARLY = 1e-6  # so that rounding cannot make the same moment due again


class Scrape(NamedTuple):
    """In the order in which the store takes them."""

    time: float
    job: str
    pod: str
    samples: list[Sample]
    interval: float


@dataclass
class ScrapeLog:
    """How scraping one function goes."""

    durations: Durations = field(default_factory=Durations)
    failures: Counter[str] = field(default_factory=Counter)
    last_success: float = 0
    problem: str = ""
    pods: set[str] = field(default_factory=set)
    under_way: set[Member] = field(default_factory=set)
    due: float = -math.inf


class Sampler:
    def __init__(
        self,
        registry: Registry,
        store: SampleStore,
        queue_counts: QueueCounts,
        interval: float,
        clock: Callable[[], float] = time.time,
    ) -> None:
        self.logs: dict[Function, ScrapeLog] = {}
        # For where agents share replicas, and one scrapes for all.
        self.may_scrape: Callable[[], bool] = lambda: True
        self.on_scrape: Callable[[Scrape], None] = lambda scrape: None
        self._registry = registry
        self._store = store
        self._queue_counts = queue_counts
        self._interval = interval
        self._clock = clock
        self._limiter = trio.CapacityLimiter(_MOST_SCRAPES)
        self._alarm = Alarm()
        store.on_request = self._alarm.ring

    async def run(self) -> NoReturn:
        first = pruned = trio.current_time()
        async with trio.open_nursery() as scrapes:
            while True:
                began = trio.current_time()
                self.logs = {function: self.logs.get(function) or ScrapeLog() for function in self._registry}
                async for function, record in in_slices(self.logs.items() if self._store.requested else ()):
                    if record.due <= began and self._registry.by_id(function.spec.fn.id) is function:
                        # In step with the others, or each function would wake this loop over them all.
                        interval = self._sample(function, record, scrapes)
                        record.due = first + ((began - first + _EARLY) // interval + 1) * interval
                    self._alarm.ring_by(record.due)
                if began >= pruned + _PRUNE_INTERVAL or not self._store.requested:
                    self._store.prune(self._clock())
                    pruned = began
                await self._alarm.wait()

    def _sample(self, function: Function, record: ScrapeLog, scrapes: trio.Nursery) -> float:
        """Returns the seconds until the next time."""
        settings, job, now = function.spec.slimfaas, self._registry.name_of(function), self._clock()
        interval = (settings.scale.scrape_interval_milliseconds or 0) / 1000 or self._interval
        self._store.record(now, job, None, self._own_samples(function, self._store.requested), interval)
        if settings.scraping:
            pods = {member.replica.name for member in function.pool.members}
            for pod in record.pods - pods:
                self._store.end(now, job, pod)
            record.pods = pods
            for member in set(function.pool.members) - record.under_way if self.may_scrape() else ():
                record.under_way.add(member)
                scrapes.start_soon(self._scrape, function, member, settings.scraping, record, interval)
        return interval

    def _own_samples(self, function: Function, wanted: Collection[str]) -> Iterator[Sample]:
        calls = function.counters.calls + function.counters.peer_calls
        yield Sample(CALLS + "_count", NO_LABELS, sum(calls.counts))
        yield Sample(CALLS + "_sum", NO_LABELS, calls.total)
        for bound, count in calls.buckets() if CALLS + "_bucket" in wanted else ():
            yield Sample(CALLS + "_bucket", frozenset([("le", bound)]), count)
        for name in QUEUE_GAUGES.keys() & wanted:
            counts = self._queue_counts(function.spec.fn.id)
            yield Sample(name, NO_LABELS, sum(counts[state] for state in QUEUE_GAUGES[name]))

    async def _scrape(
        self, function: Function, member: Member, how: Scraping, record: ScrapeLog, interval: float
    ) -> None:
        began, problem = trio.current_time(), ""
        try:
            async with self._limiter:
                samples = await scrape(function, member, how, self._store.requested)
            if samples is None or member.retired:
                return
            record.last_success, job = self._clock(), self._registry.name_of(function)
            self.on_scrape(taken := Scrape(record.last_success, job, member.replica.name, samples, interval))
            if refused := self._store.record(*taken):
                problem = f"{refused} series are left out, for their number or the size of their labels"
        except ScrapeError as error:
            record.failures[error.reason] += 1
            problem = str(error)
        finally:
            record.under_way.discard(member)
        record.durations.add(trio.current_time() - began)
        if problem and problem != record.problem:
            log.warning("scraping: %s", problem, extra=about(function.spec.label))
        record.problem = problem
