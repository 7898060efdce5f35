"""The PromQL console: a query's value now, and its series over the last ten minutes."""

import heapq
import time
from collections.abc import Iterator

import trio
from msgspec import Struct

from agent.api.endpoints import ApiRequest, Endpoint
from agent.api.functions import named_function
from agent.catalog.registry import Registry
from agent.observability.metrics.samples import RETENTION, SampleStore
from agent.observability.promql import compile_query
from agent.observability.promql.series import Labels
from agent.tasks import in_slices

_SPAN = 600
_STEP = 10
_PLOTTED = 8
_LISTED = 100
_PATIENCE = 1  # a heavy query gets a shorter plot


class _Question(Struct):
    query: str
    function: str | None = None  # read the query as this function's trigger would


def console_endpoints(registry: Registry, store: SampleStore) -> Iterator[Endpoint]:
    one_at_a_time = trio.Lock()

    async def evaluate(request: ApiRequest) -> object:
        question = await request.json(_Question)
        job = registry.name_of(named_function(registry, question.function)) if question.function else None
        query = compile_query(question.query, job, store.namespace)
        # Only for a while, since sampling would keep the agent busy long after the viewer has left.
        store.request(query.metric_names, until=time.time() + RETENTION)
        async with one_at_a_time:
            now = time.time()
            value = query.evaluate(store, now)
            await trio.lowlevel.checkpoint()
            vector = query.vector(store, now)
            listed = heapq.nsmallest(_LISTED, vector, key=sorted)
            times = [*range(int(now - _SPAN) // _STEP * _STEP + _STEP, int(now), _STEP), now]
            columns: dict[Labels, list[float | None]] = {
                key: [None] * len(times) for key in listed[:_PLOTTED]
            }
            with trio.move_on_after(_PATIENCE):
                async for place in in_slices(reversed(range(len(times) if columns else 0))):
                    then = query.vector(store, times[place])
                    for key, column in columns.items():
                        column[place] = then.get(key)
        series = [{"labels": sorted(key), "value": vector[key], "values": columns.get(key)} for key in listed]
        return {"value": value, "found": len(vector), "times": times, "series": series}

    yield Endpoint("POST", "/query", "Evaluate a query", evaluate, needs="read")
