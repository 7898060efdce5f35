"""/metrics, in Prometheus's format. A function's lines are written anew only if its figures have changed."""

from collections.abc import Iterator
from typing import NamedTuple
from weakref import WeakKeyDictionary

import trio

from agent.catalog.registry import Registry
from agent.dispatch.counters import Durations
from agent.dispatch.function import Function
from agent.gateway.access import Access
from agent.http.exchange import Exchange
from agent.http.messages import Pieces, Response
from agent.http.router import Route, require, segments
from agent.queue.lifecycle import State
from agent.scaling.decision import Decision
from agent.scaling.sampler import CALLS, QUEUE_GAUGES, QueueCounts, Sampler, ScrapeLog
from agent.scaling.scaler import Scaler
from agent.tasks import in_slices

_READY, _IN_FLIGHT, _RETRYING = QUEUE_GAUGES
_HELP = {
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
_ESCAPES = str.maketrans({"\\": r"\\", '"': r"\"", "\n": r"\n"})


class _Point(NamedTuple):
    name: str
    value: float | Durations
    labels: dict[str, str] = {}  # noqa: RUF012


class _Written(NamedTuple):
    figures: object
    lines: dict[str, bytes]  # by metric


class MetricsRoute:
    def __init__(
        self, access: Access, registry: Registry, scaler: Scaler, sampler: Sampler, queue_counts: QueueCounts
    ) -> None:
        self._access = access
        self._registry = registry
        self._scaler = scaler
        self._sampler = sampler
        self._queue_counts = queue_counts
        self._written: WeakKeyDictionary[Function, _Written] = WeakKeyDictionary()
        self._one_at_a_time = trio.Lock()

    def routes(self) -> dict[str, Route]:
        return {"metrics": self.metrics}

    async def metrics(self, exchange: Exchange, rest: bytes) -> None:
        segments(exchange, rest, 0)
        self._access.require_observer(exchange)
        require(exchange, b"GET")
        async with self._one_at_a_time:
            lines = [self._lines(function) async for function in in_slices(list(self._registry))]
            pieces = [_family(name, lines) async for name in in_slices(_HELP)]
            pieces.append(
                await trio.to_thread.run_sync(_process, trio.lowlevel.current_statistics().tasks_living)
            )
        headers = [(b"Content-Type", b"text/plain; version=0.0.4; charset=utf-8")]
        await exchange.respond(Response(200, headers, Pieces(pieces)))

    def _lines(self, function: Function) -> dict[str, bytes]:
        name, figures = self._registry.name_of(function), self._figures(function)
        written = self._written.get(function)
        if written is None or written.figures != (name, figures):
            written = self._written[function] = _Written((name, figures), {})
            for point in self._points(function):
                written.lines[point.name] = written.lines.get(point.name, b"") + _render(name, point).encode()
        return written.lines

    def _figures(self, function: Function) -> object:
        """Whatever changes when one of its points does. The end of a call changes all of the counters."""
        counters = function.counters
        pool = function.pool
        provisioner = self._registry.provisioner_of(function)
        scrapes = self._sampler.logs.get(function) if function.spec.slimfaas.scraping else None
        return (
            sum(counters.statuses.values()),
            sum(counters.starts.counts),
            pool.waiting,
            [member.busy for member in pool.members],
            provisioner.starting if provisioner else 0,
            dict(self._queue_counts(function.spec.fn.id)),
            self._scaler.last_decision(function),
            scrapes and sum(scrapes.durations.counts),
        )

    def _points(self, function: Function) -> Iterator[_Point]:
        counters = function.counters
        load = function.pool.statistics()
        provisioner = self._registry.provisioner_of(function)
        for status, count in counters.statuses.items():
            yield _Point("slimfn_calls_total", count, {"status": str(status)})
        yield _Point(CALLS, counters.calls)
        yield _Point("slimfn_call_wait_seconds", counters.waits)
        yield _Point("slimfn_replica_start_seconds", counters.starts)
        yield _Point("slimfn_cold_starts_total", counters.cold_calls)
        yield _Point("slimfn_calls_waiting", load.waiting)
        idle = len(load.idle_since)
        for state, count in (
            ("idle", idle),
            ("busy", load.ready - idle),
            ("starting", provisioner.starting if provisioner else 0),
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
    yield _Point("slimfaas_metrics_scrape_duration_seconds", scrapes.durations)
    yield _Point("slimfaas_metrics_scrape_last_success_unixtime", scrapes.last_success)
    for reason, count in scrapes.failures.items():
        yield _Point("slimfaas_metrics_scrape_failures_total", count, {"reason": reason})


def _family(name: str, functions: list[dict[str, bytes]]) -> bytes:
    if not (body := b"".join([lines.get(name, b"") for lines in functions])):
        return b""
    kind = "counter" if name.endswith("_total") else "histogram" if name.endswith("_seconds") else "gauge"
    return f"# HELP {name} {_HELP[name]}\n# TYPE {name} {kind}\n".encode() + body


def _render(function: str, point: _Point) -> str:
    """By hand, since prometheus_client writes all functions or none."""
    name, value, labels = point
    pairs = sorted({"function": function, **labels}.items())
    inside = ",".join(f'{label}="{text.translate(_ESCAPES)}"' for label, text in pairs)
    if not isinstance(value, Durations):
        return f"{name}{{{inside}}} {_number(value)}\n"
    buckets = "".join(
        f'{name}_bucket{{{inside},le="{bound}"}} {count}.0\n' for bound, count in value.buckets()
    )
    count = f"{name}_count{{{inside}}} {sum(value.counts)}.0\n"
    return f"{buckets}{count}{name}_sum{{{inside}}} {_number(value.total)}\n"


def _number(value: float) -> str:
    text = repr(float(value))
    return {"inf": "+Inf", "-inf": "-Inf", "nan": "NaN"}.get(text, text)


def _process(tasks: int) -> bytes:
    """In a thread, as is the import, which takes long."""
    from prometheus_client import PROCESS_COLLECTOR, core, generate_latest

    class Snapshot:
        def collect(self) -> list[core.Metric]:
            own = core.GaugeMetricFamily("slimfn_tasks", "The agent's own tasks.", value=tasks)
            return [own, *PROCESS_COLLECTOR.collect()]

    return generate_latest(Snapshot())
