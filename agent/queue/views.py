"""A queued call as its caller and the operator see it."""

from datetime import UTC, datetime

from msgspec import Struct

from agent.queue.lifecycle import UNFINISHED, Record, State


class TryView(Struct):
    started_at: datetime
    ended_at: datetime
    status: int
    message: str
    revision: int | None


class CallView(Struct, kw_only=True):
    id: str
    function: str
    revision: int | None  # of its last try
    state: State
    method: str
    path: str
    event: str | None
    accepted_at: datetime
    finished_at: datetime | None
    due_at: datetime | None  # of the next try, or of a deferred call's callback
    tries: list[TryView]
    problem: str | None


def view_of(record: Record, state: State) -> CallView:
    tries = [
        TryView(
            _time(each.started_at), _time(each.ended_at), each.status, each.message, each.revision or None
        )
        for each in record.history
    ]
    return CallView(
        id=record.id,
        function=record.function,
        revision=tries[-1].revision if tries else None,
        state=state,
        method=record.method,
        path=record.path,
        event=record.event or None,
        accepted_at=_time(record.accepted_at),
        finished_at=None if state in UNFINISHED else _time(record.due),
        due_at=_time(record.due) if state in (State.RETRYING, State.DEFERRED) else None,
        tries=tries,
        problem=record.problem or None,
    )


def _time(seconds: float) -> datetime:
    return datetime.fromtimestamp(seconds, UTC)
