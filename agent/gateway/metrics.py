"""/metrics, in Prometheus's format."""

from collections import defaultdict
from collections.abc import Iterator
from typing import Any, NamedTuple

import trio

from agent.dispatch.function import Function
from agent.dispatch.meter import Durations
from agent.gateway.access import Access
from agent.gateway.router import Route, require, segments
from agent.http.exchange import Exchange
from agent.http.messages import Response
from agent.queue.lifecycle import State
from agent.registry import Registry
from agent.scaling.decision import Decision
from agent.scaling.sampler import CALLS, QUEUE_GAUGES, QueueCounts, Sampler, ScrapeLog
from agent.scaling.scaler import Scaler
from agent.tasks import in_slices

_READY, _IN_FLIGHT, _RETRYING = QUEUE_GAUGES
_MEANINGS = {
    "slimfn_calls_total": "Calls that have ended, by their status.",
    CALLS: "The time of calls, with the wait for a replica unless they were queued.",
    "slimfn_call_wait_seconds": "How long calls waited for a replica.",
    "slimfn_cold_starts_total": "Calls that waited for a replica to start.",
    "slimfn_replica_start_seconds": "How long replicas took to become ready.",
    "slimfn_calls_waiting": "Calls that wait for a replica.",
    "slimfn_replicas": "Replicas, by what they are doing.",
    "slimfn_dead_letters": "Queued calls that have failed for good.",
    _READY: "Queued calls that wait for their turn.",
    _IN_FLIGHT: "Queued calls that are running or deferred.",
    _RETRYING: "Queued calls that wait for a retry.",
    "slimfaas_autoscaler_current_replicas": "The count that was last asked for.",
    "slimfaas_autoscaler_desired_replicas": "The count that is wanted now.",
    "slimfaas_autoscaler_ready_replicas": "Replicas that take calls.",
    "slimfaas_autoscaler_trigger_value": "A trigger's last value.",
    "slimfaas_autoscaler_trigger_valid": "Whether that value can be used.",
    "slimfaas_autoscaler_last_decision": "1 for the way in which the triggers last moved the count.",
    "slimfaas_metrics_scrape_duration_seconds": "How long scrapes took.",
    "slimfaas_metrics_scrape_last_success_unixtime": "When a scrape last succeeded.",
    "slimfaas_metrics_scrape_failures_total": "Scrapes that failed, by their reason.",
}


class _Point(NamedTuple):
    name: str
    value: Any  # a number, or a histogram's buckets and sum
    labels: dict[str, str] = {}  # noqa: RUF012


class MetricsRoute:
    def __init__(
        self, access: Access, registry: Registry, scaler: Scaler, sampler: Sampler, queue_counts: QueueCounts
    ) -> None:
        self._access = access
        self._registry = registry
        self._scaler = scaler
        self._sampler = sampler
        self._queue_counts = queue_counts
        self._one_at_a_time = trio.Lock()

    def routes(self) -> dict[str, Route]:
        return {"metrics": self.metrics}

    async def metrics(self, exchange: Exchange, rest: bytes) -> None:
        segments(exchange, rest, 0)
        self._access.require_observer(exchange)
        require(exchange, b"GET")
        async with self._one_at_a_time:
            points: defaultdict[str, list[_Point]] = defaultdict(list)
            async for function in in_slices(list(self._registry)):
                points[self._registry.name_of(function)] += self._points(function)
            tasks = trio.lowlevel.current_statistics().tasks_living
            body = await trio.to_thread.run_sync(_render, points, tasks)
        await exchange.respond(
            Response(200, [(b"Content-Type", b"text/plain; version=0.0.4; charset=utf-8")], body)
        )

    def _points(self, function: Function) -> Iterator[_Point]:
        meter, load, fleet = function.meter, function.pool.statistics(), self._registry.fleet_of(function)
        for status, count in meter.statuses.items():
            yield _Point("slimfn_calls_total", count, {"status": str(status)})
        yield _histogram(CALLS, meter.calls)
        yield _histogram("slimfn_call_wait_seconds", meter.waits)
        yield _histogram("slimfn_replica_start_seconds", meter.starts)
        yield _Point("slimfn_cold_starts_total", meter.cold_calls)
        yield _Point("slimfn_calls_waiting", load.waiting)
        idle = len(load.idle_since)
        for state, count in (
            ("idle", idle),
            ("busy", load.ready - idle),
            ("starting", fleet.starting if fleet else 0),
        ):
            yield _Point("slimfn_replicas", count, {"state": state})
        queued = self._queue_counts(function.spec.fn.id)
        yield _Point("slimfn_dead_letters", queued[State.DEAD])
        for name, states in QUEUE_GAUGES.items():
            yield _Point(name, sum(queued[state] for state in states))
        if decision := self._scaler.last_decision(function):
            yield _Point("slimfaas_autoscaler_ready_replicas", load.ready)
            yield from _decision_points(decision)
        if function.spec.slimfaas.scraping and (scrapes := self._sampler.logs.get(function)):
            yield from _scrape_points(scrapes)


def _histogram(name: str, durations: Durations) -> _Point:
    return _Point(name, (durations.buckets(), durations.total))


def _decision_points(decision: Decision) -> Iterator[_Point]:
    yield _Point("slimfaas_autoscaler_current_replicas", decision.current)
    yield _Point(
        "slimfaas_autoscaler_desired_replicas",
        max(decision.replicas, min(decision.current, decision.ceiling)),
    )
    # Two triggers of one name would make two series that cannot be told apart.
    for name, trigger in {trigger.name: trigger for trigger in decision.triggers}.items():
        yield _Point("slimfaas_autoscaler_trigger_valid", trigger.problem is None, {"metric": name})
        if trigger.value is not None:
            yield _Point("slimfaas_autoscaler_trigger_value", trigger.value, {"metric": name})
    if decision.triggers:
        change = decision.replicas - decision.current
        direction = "up" if change > 0 else "down" if change < 0 else "hold"
        reason = "missing_metric" if decision.reason == "missing_data" else "metric"
        yield _Point("slimfaas_autoscaler_last_decision", 1, {"direction": direction, "reason": reason})


def _scrape_points(scrapes: ScrapeLog) -> Iterator[_Point]:
    yield _histogram("slimfaas_metrics_scrape_duration_seconds", scrapes.durations)
    yield _Point("slimfaas_metrics_scrape_last_success_unixtime", scrapes.last_success)
    for reason, count in scrapes.failures.items():
        yield _Point("slimfaas_metrics_scrape_failures_total", count, {"reason": reason})


def _render(points: dict[str, list[_Point]], tasks: int) -> bytes:
    """In a thread, as is the import, since both take long with many functions."""
    from prometheus_client import PROCESS_COLLECTOR, core, generate_latest

    families: dict[str, Any] = {}
    for function, own in points.items():
        for name, value, labels in own:
            is_histogram = isinstance(value, tuple)
            if name not in families:
                plain = core.CounterMetricFamily if name.endswith("_total") else core.GaugeMetricFamily
                kind = core.HistogramMetricFamily if is_histogram else plain
                families[name] = kind(name, _MEANINGS[name], labels=["function", *labels])
            families[name].add_metric([function, *labels.values()], *(value if is_histogram else [value]))
    families["tasks"] = core.GaugeMetricFamily("slimfn_tasks", "The agent's own tasks.", value=tasks)

    class Snapshot:
        def collect(self) -> list[core.Metric]:
            return [*families.values(), *PROCESS_COLLECTOR.collect()]

    return generate_latest(Snapshot())
