"""Functions under made-up load, scaled by the real store, queries and decision, on a clock of our own."""

from datetime import datetime
from zoneinfo import ZoneInfo

from agent.functions.scale_settings import parse_scale, parse_schedule
from agent.observability.metrics.samples import SampleStore
from agent.observability.metrics.text_format import Sample
from agent.scaling.decision import decide
from agent.scaling.depends_on import unready
from agent.scaling.function_settings import Rules
from agent.scaling.policies import History
from agent.scaling.scale_to_zero import wake_reasons
from agent.scaling.triggers import Triggers

STEP = 5
BOUNDS = ("0.1", "0.25", "0.5", "1", "2.5", "+Inf")


def rules(scale=None, schedule=None, **settings):
    scale = parse_scale(scale)
    settings = {"minimum": 0, "maximum": scale.replica_max or 16, "timeout": 300} | settings
    return Rules(scale=scale, schedule=parse_schedule(schedule), **settings)


class Simulation:
    """A replica is ready one step after it is asked for. `changes` has the local time of each new count."""

    def __init__(self, start="2025-06-02 00:00", zone="UTC", **functions):
        self.zone = ZoneInfo(zone)
        self.now = self._instant(start)
        self.functions = functions
        self.counts = {name: each.minimum for name, each in functions.items()}
        self.changes = {name: [] for name in functions}
        self.decisions = {}
        self._store, self._calls = SampleStore(), {}
        self._histories = dict.fromkeys(functions, History())
        self._triggers = {name: Triggers(each.scale, name) for name, each in functions.items()}
        self._buckets = {name: dict.fromkeys(BOUNDS, 0) for name in functions}
        for name, triggers in self._triggers.items():
            self._store.require(name, triggers.metric_names)

    def run_until(self, end, rps=0, queued=0, latency=0.01, on="f"):
        """`end` is a time today, or has a date. `queued` and `latency` may be functions of the count."""
        end = self._instant(end if "-" in end else f"{self._local():%F} {end}")
        while self.now < end:
            if rps:
                self._calls[on] = self.now
            self._publish(on, rps, *(x(self.counts[on]) if callable(x) else x for x in (queued, latency)))
            self._tick()
            self.now += STEP
        return self.counts[on]

    def _instant(self, text):
        return datetime.fromisoformat(text).replace(tzinfo=self.zone).timestamp()

    def _local(self):
        return datetime.fromtimestamp(self.now, self.zone)

    def _publish(self, name, rps, queued, latency):
        buckets = self._buckets[name]
        for bound in buckets:
            buckets[bound] += rps * STEP * (latency <= float(bound))
        samples = [
            Sample("http_server_requests_seconds_count", frozenset(), buckets["+Inf"]),
            Sample("slimfaas_function_queue_ready_items", frozenset(), queued),
        ]
        for bound, count in buckets.items():
            samples.append(Sample("http_server_requests_seconds_bucket", frozenset({("le", bound)}), count))
        self._store.record(self.now, name, None, samples)

    def _tick(self):
        wakes, ready = wake_reasons(self.now, self.functions, self._calls), dict(self.counts)
        for name, each in self.functions.items():
            readings = self._triggers[name].read(self._store, self.now)
            waiting = unready(each, self.functions, ready)
            decision, self._histories[name] = decide(
                self.now, each, self._histories[name], ready[name], wakes[name], waiting, readings
            )
            self.decisions[name], self.counts[name] = decision, decision.replicas
            if decision.replicas != ready[name]:
                self.changes[name].append((f"{self._local():%T}", decision.replicas))
