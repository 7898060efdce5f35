"""The dashboard's endpoints for recent calls and log lines."""

from collections.abc import Iterator

import trio
from msgspec import Struct

from agent.api.endpoints import ApiRequest, Endpoint
from agent.api.functions import named_function
from agent.catalog.registry import Registry
from agent.dispatch.history import AllCalls, Entry, RecentCalls
from agent.observability.log_buffer import LogBuffer

_LINES = 200
_LINE_LENGTH = 4000


class _Calls(Struct):
    function: str | None = None
    failed: bool = False
    most: int = 100


class _Lines(Struct):
    label: str  # the log's name for a function, which may be gone by now
    call_id: str | None = None
    after: int = 0


def recent_endpoints(registry: Registry, all_calls: AllCalls, log_buffer: LogBuffer) -> Iterator[Endpoint]:
    async def calls(request: ApiRequest) -> object:
        asked = await request.json(_Calls)
        recent: RecentCalls = (
            named_function(registry, asked.function).history if asked.function else all_calls
        )
        entries = list(reversed(recent.failures if asked.failed else recent.calls))
        return [_view(entry, trio.current_time()) for entry in entries[: asked.most]]

    async def logs(request: ApiRequest) -> object:
        asked = await request.json(_Lines)
        lines, position = log_buffer.read(asked.after, asked.label, asked.call_id)
        views = [
            {"number": line.number, "time": line.time, "level": line.level, "text": _text(line.message)}
            for line in lines[-_LINES:]
        ]
        return {"lines": views, "after": position}

    yield Endpoint("POST", "/calls", "The latest calls, newest first", calls, needs="read")
    yield Endpoint("POST", "/logs", "The latest lines of a function or a call", logs, needs="read")


def _view(entry: Entry, now: float) -> dict[str, object]:
    ended = now if entry.ended is None else entry.ended
    started = ended if entry.started is None else entry.started
    return {
        "key": f"{entry.id} {entry.arrived}",  # the tries of a queued call share an id
        "id": entry.id,
        "function": entry.spec.qualified_name,
        "name": entry.spec.label,
        "method": entry.method.decode("latin-1"),
        "path": entry.path.decode(errors="backslashreplace"),
        "event": _text(entry.event),
        "try": entry.try_number,
        "time": entry.unix_time,
        "wait": max(0, started - entry.arrived - entry.cold_start),
        "cold": entry.cold_start,
        "run": ended - started,
        "replica": entry.replica,
        "status": entry.status,
        "problem": _text(entry.problem),
    }


def _text(text: str) -> str:
    """JSON cannot hold the lone surrogates that a file name may leave in a message."""
    cut = text if len(text) <= _LINE_LENGTH else text[:_LINE_LENGTH] + "…"
    return cut.encode(errors="backslashreplace").decode()
