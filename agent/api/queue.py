"""/v2/queue: what is waiting, and the dead letters."""

from collections.abc import Iterator
from contextlib import suppress

from msgspec import Struct, structs

from agent.api.endpoints import ApiRequest, Endpoint
from agent.api.functions import named_function
from agent.api.views import Page
from agent.catalog.registry import Registry
from agent.errors import Conflict, NotFound, UserError
from agent.functions import model
from agent.ids import SHORT_UUID
from agent.queue.lifecycle import UNDER_WAY, Record, State
from agent.queue.service import Queue
from agent.queue.views import CallView, view_of

_PREVIEW = 4096
_FUNCTION = {"function": "Only this function's calls. It may be one that was deleted."}
_STATE = {"state": "One of a call's states; dead by default."}


class QueueView(Struct):
    function: str
    offered: bool  # if not, its calls wait for it to be served, deployed or registered again
    calls: dict[State, int]


class CallDetails(CallView, kw_only=True):
    """The request is there until the call succeeds. Bodies are shown as text, and only their starts.

    A token that may only read gets none of these fields.
    """

    query: str | None = None
    headers: list[tuple[str, str]] | None = None
    body_size: int | None = None
    body: str | None = None
    result_status: int | None = None
    result: str | None = None
    traceback: str | None = None  # of a dead letter whose handler raised


class Count(Struct):
    count: int


class QueueApi:
    def __init__(self, queue: Queue, registry: Registry) -> None:
        self._queue = queue
        self._registry = registry

    def endpoints(self) -> Iterator[Endpoint]:
        calls, one = "/v2/queue/calls", "/v2/queue/calls/{id}"
        listing = _FUNCTION | _STATE | {"limit": "100 by default, and 1000 at most."}
        yield Endpoint("GET", "/v2/queue", "Count each function's calls", self._counts, reply=Page[QueueView])
        yield Endpoint(
            "GET", calls, "List calls, oldest first", self._list, reply=Page[CallView], query=listing
        )
        yield Endpoint("DELETE", calls, "Remove calls", self._purge, reply=Count, query=_FUNCTION | _STATE)
        yield Endpoint(
            "POST", "/v2/queue/retry", "Retry dead letters", self._retry, reply=Count, query=_FUNCTION
        )
        yield Endpoint("GET", one, "Get a call with its request and result", self._get, reply=CallDetails)
        yield Endpoint("DELETE", one, "Remove one call", self._purge_one, reply=Count)
        yield Endpoint("POST", one + "/retry", "Retry one dead letter", self._retry_one, reply=Count)

    async def _counts(self, request: ApiRequest) -> Page[QueueView]:
        await self._queue.refresh()
        views = []
        for function_id in self._queue.function_ids():
            counts, function = self._queue.counts(function_id), self._registry.by_id(function_id)
            name = function.spec.label if function else await self._last_name(function_id)
            views.append(QueueView(name, function is not None, {state: counts[state] for state in State}))
        return Page(sorted(views, key=lambda view: view.function))

    async def _list(self, request: ApiRequest) -> Page[CallView]:
        state, limit = _state(request), request.count("limit", default=100, most=1000)
        records: list[Record] = []
        for function_id in await self._function_ids(request):
            if self._queue.counts(function_id)[state]:
                records += await self._queue.records(function_id, state, limit)
                records = sorted(records, key=lambda record: record.due)[:limit]
        return Page([view_of(record, state) for record in records])

    async def _get(self, request: ApiRequest) -> CallDetails:
        record = await self._record(request)
        details = CallDetails(**structs.asdict(view_of(record, self._queue.state_of(record))))
        if not request.identity.may_manage:
            return details
        details.traceback = record.traceback or None
        if stored := await self._queue.request(record):
            details.query, details.body_size = _text(stored.query), stored.body_size
            details.headers = [(_text(name), _text(value)) for name, value in stored.headers]
            details.body = None if record.spooled else _text(stored.body)
        if result := await self._queue.result(record.id):
            details.result_status = result.status
            details.result = None if result.body is None else _text(result.body)
        return details

    async def _retry(self, request: ApiRequest) -> Count:
        function_ids = await self._function_ids(request)
        if "function" in request.query:
            self._require_offered(function_ids[0], request.query["function"])
        return Count(await self._queue.requeue(list(filter(self._registry.by_id, function_ids))))

    async def _retry_one(self, request: ApiRequest) -> Count:
        record = await self._record(request)
        if record.state is not State.DEAD:
            raise Conflict(
                f"only a dead letter can be retried, and that call is {self._queue.state_of(record)}"
            )
        self._require_offered(record.function_id, record.function)
        return Count(await self._queue.requeue([record.function_id], record.id))

    async def _purge(self, request: ApiRequest) -> Count:
        return Count(await self._queue.purge(await self._function_ids(request), _at_rest(_state(request))))

    async def _purge_one(self, request: ApiRequest) -> Count:
        record = await self._record(request)
        state = _at_rest(self._queue.state_of(record))
        return Count(await self._queue.purge([record.function_id], state, record.id))

    async def _record(self, request: ApiRequest) -> Record:
        find = self._queue.find_short if len(request.parameters["id"]) == SHORT_UUID else self._queue.find
        if (record := await find(request.parameters["id"])) is None:
            raise NotFound(f"no call has the id {request.parameters['id'][:100]!r}, or it has expired")
        return record

    async def _function_ids(self, request: ApiRequest) -> list[str]:
        await self._queue.refresh()
        known = self._queue.function_ids()
        if (name := request.query.get("function")) is None:
            return known
        if self._registry.by_name(name) is None:
            plain, _, app = name.rpartition(".")
            for function_id in (model.fn_id(model.DEFAULT_APP, name), model.fn_id(app, plain)):
                if function_id in known:
                    return [function_id]
        return [named_function(self._registry, name).spec.fn.id]

    def _require_offered(self, function_id: str, name: str) -> None:
        if self._registry.by_id(function_id) is None:
            raise Conflict(f"the function {name[:200]!r} is gone. Deploy or serve it again, and then retry.")

    async def _last_name(self, function_id: str) -> str:
        for state in +self._queue.counts(function_id):
            for record in await self._queue.records(function_id, state, 1):
                return record.function
        return function_id


def _state(request: ApiRequest) -> State:
    with suppress(ValueError):
        return State(request.query.get("state", State.DEAD))
    raise UserError(f"state: must be one of {', '.join(State)}")


def _at_rest(state: State) -> State:
    if state in UNDER_WAY:
        raise Conflict(f"a call that is {state} cannot be removed. Wait until its try has ended.")
    return state


def _text(data: bytes) -> str:
    return data[:_PREVIEW].decode(errors="backslashreplace")
