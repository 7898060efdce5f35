"""What the dashboard shows of the agent and its functions. Their config is left out: it may hold secrets."""

import time
from collections import Counter
from collections.abc import Callable, Iterator
from urllib.parse import quote

import msgspec
from msgspec import Struct

from agent import __version__
from agent.api.endpoints import ApiRequest, Endpoint
from agent.api.functions import named_function
from agent.catalog.registry import Registry
from agent.dashboard.stats import FunctionStats, Levels, Reading, total
from agent.dispatch.history import AllCalls, RecentCalls
from agent.dispatch.timeline import SLOTS, STEP, slot_at
from agent.functions.spec import FunctionSpec
from agent.queue.service import Queue
from agent.scaling.explanation import explain
from agent.scaling.scaler import Scaler

_PAGE = 25
_MINUTE = 60 // STEP
_MOST_REPLICAS = 100
_URGENCY = {
    "failing": 0,
    "starting": 1,
    "busy": 1,
    "ready": 1,
    "asleep": 2,
}  # rows must not jump with each call


class FunctionFilter(Struct):
    function: str | None = None  # or else all of them


class _Named(Struct):
    function: str


class _Search(Struct):
    text: str = ""
    page: int = 0


class FunctionViews:
    def __init__(
        self,
        registry: Registry,
        scaler: Scaler,
        queue: Queue,
        all_calls: AllCalls,
        uses_containers: Callable[[FunctionSpec], bool],
    ) -> None:
        self._registry = registry
        self._scaler = scaler
        self._queue = queue
        self._all_calls = all_calls
        self._uses_containers = uses_containers
        self._stats = FunctionStats(registry, scaler, queue.counts, all_calls)

    def endpoints(self) -> Iterator[Endpoint]:
        yield Endpoint("POST", "/summary", "Totals over all functions", self._summary, needs="read")
        yield Endpoint("POST", "/functions", "A page of the functions that match", self._list, needs="read")
        yield Endpoint(
            "POST", "/function", "One function, its replicas and its scaling", self._one, needs="read"
        )
        yield Endpoint("POST", "/plots", "The last ten minutes, in columns", self._plots, needs="read")

    async def _summary(self, request: ApiRequest) -> object:
        readings = await self._stats.readings()
        return {
            "version": __version__,
            "functions": len(readings),
            "conditions": Counter(reading.condition for reading in readings),
            "levels": total(readings),
            "dead": self._stats.dead_letters(self._queue.function_ids()),
        }

    async def _list(self, request: ApiRequest) -> object:
        search, readings = await request.json(_Search), await self._stats.readings()
        text = search.text.strip().casefold()
        found = [r for r in readings if text in r.function.spec.label.casefold() or text == r.condition]
        found.sort(key=lambda reading: (_URGENCY[reading.condition], reading.function.spec.label))
        pages = max(1, -(-len(found) // _PAGE))
        page = max(0, min(search.page, pages - 1))
        rows = [self._row(reading) for reading in found[page * _PAGE :][:_PAGE]]
        return {"rows": rows, "page": page, "pages": pages, "found": len(found), "all": len(readings)}

    async def _one(self, request: ApiRequest) -> object:
        function = named_function(self._registry, (await request.json(_Named)).function)
        spec, provisioner = function.spec, self._registry.provisioner_of(function)
        decision = self._scaler.explain([function]).get(function)
        return self._row(self._stats.read(function)) | {
            "url": f"{request.base_url}/function/{quote(self._registry.name_of(function))}",
            "triggers": [trigger.address(request.base_url, spec.app) for trigger in spec.triggers],
            "events": [each.event for each in spec.slimfaas.subscribe_events],
            "image": None if spec.source else spec.fn.image or None,
            "timeout": spec.clocks().run,
            "minimum": spec.bounds.minimum,
            "maximum": spec.bounds.maximum,
            "failure": provisioner.failure if provisioner else None,
            "wait_reason": function.pool.wait_reason,
            "why": list(explain(msgspec.to_builtins(decision))) if decision else [],
            "replicas": [
                {"name": member.replica.name, "running": member.active, "served": member.served}
                for member in function.pool.members[:_MOST_REPLICAS]
            ],
        }

    async def _plots(self, request: ApiRequest) -> object:
        name = (await request.json(FunctionFilter)).function
        function = named_function(self._registry, name) if name else None
        recent: RecentCalls = function.history if function else self._all_calls
        await self._stats.readings()
        last = slot_at(time.time())
        numbers, track = range(last - SLOTS + 1, last + 1), self._stats.track(function)
        by_number = {slot.number: slot for slot in recent.timeline.since(numbers[0])}
        # A new agent's first calls fill the plot, and are not squeezed into its corner.
        numbers = range(max(numbers[0], min([last - 2 * _MINUTE, *by_number, *track]) - 1), last + 1)
        slots, levels = [by_number.get(n) for n in numbers], [track.get(n) for n in numbers]
        return {
            "step": STEP,
            "elapsed": time.time() - last * STEP,
            "times": [number * STEP for number in numbers],
            **{key: [getattr(slot, key, 0) for slot in slots] for key in ("calls", "errors")},
            **{key: [getattr(slot, key, None) for slot in slots] for key in ("p50", "p95")},
            **{key: [getattr(each, key, None) for each in levels] for key in Levels.__struct_fields__},
        }

    def _row(self, reading: Reading) -> dict[str, object]:
        spec, first = reading.function.spec, slot_at(time.time()) - _MINUTE + 1
        slots = {slot.number: slot for slot in reading.function.history.timeline.since(first)}
        return {
            "id": spec.qualified_name,
            "name": spec.label,
            "kind": "worker" if spec.virtual else "container" if self._uses_containers(spec) else "process",
            "private": spec.slimfaas.private,
            "condition": reading.condition,
            "levels": reading.levels,
            "dead": self._stats.dead_letters([spec.fn.id]),
            "calls": [slots[n].calls if n in slots else 0 for n in range(first, first + _MINUTE)],
            "errors": sum(slot.errors for slot in slots.values()),
            "p95": slots[max(slots)].p95 if slots else None,
        }
