"""Running one try at a queued call, and deciding what its outcome does to the call's record."""

import math
from collections.abc import Callable
from functools import partial

import trio

from agent.dispatch.call import CallError, Interrupted, NotDelivered, TryInfo
from agent.dispatch.function import Function
from agent.dispatch.pool import Share
from agent.errors import StorageUnavailable
from agent.functions.slimfaas_annotations import Retries
from agent.functions.spec import Clocks, FunctionSpec
from agent.http.messages import Body, ClientGone, HttpError, Response
from agent.observability.log import about, log
from agent.queue import lifecycle
from agent.queue.large_bodies import StoredBody
from agent.queue.lifecycle import Record, Try
from agent.queue.payloads import Result, StoredRequest
from agent.queue.store import QueueStore

Step = Callable[[Record], Record]

_WAIT_FOR_REPLICA = 5  # how long we keep a call that we cannot start a replica for, if other agents might


def retries_of(spec: FunctionSpec, record: Record) -> Retries:
    configuration = spec.slimfaas.configuration
    return configuration.default_publish if record.event else configuration.default_async


class ActiveTry:
    def __init__(
        self, function: Function, record: Record, request: StoredRequest, store: QueueStore, max_result: int
    ) -> None:
        self.record = record
        self.claim = record.id, record.claim_number
        self.settled = trio.Event()  # the record has moved on, through this try or a callback
        self.cancelled = self.deferred = False
        self.share = Share(function.spec.slimfaas.number_parallel_request_per_pod)
        self.result: Result | None = None
        self.platform_fault = ""  # why the try did not count
        self._revision = 0
        self._claimed_at = trio.current_time()
        self._function = function
        self._request = request
        self._store = store
        self._max_result = max_result
        self._retries = retries_of(function.spec, record)
        self._clocks = function.spec.clocks(self._retries)

    @property
    def started(self) -> bool:
        return self.share.member is not None

    @property
    def patience(self) -> float:
        """Seconds from the start of the try in which a deferred result must come."""
        return max(self._clocks.wait, self._clocks.run)

    def gone(self) -> bool:
        return self.cancelled or self.settled.is_set() or self._cannot_start()

    async def respond(self, response: Response) -> None:
        self.result = await Result.of(response, self._max_result)

    async def run(self) -> Step:
        """Make the try, and return the step that its outcome calls for."""
        record, message, traceback, spec = self.record, "", "", self._function.spec
        # The name may have passed to workers whose token does not let them hear this event.
        if spec.virtual and record.event and not spec.slimfaas.subscribes_to(record.event):
            problem = "the workers no longer subscribe to this event"
            return partial(lifecycle.dead_letter, now=self._store.clock(), problem=problem)
        try:
            await self._call()
            assert self.result
            status = self.result.status
        except HttpError as error:
            if isinstance(error, ClientGone):
                return self._give_back(self._function.pool.wait_reason if self._cannot_start() else "")
            if isinstance(error, NotDelivered | Interrupted) or not self.started:
                return self._give_back(str(error))
            status, message = error.status, str(error)
            traceback = error.traceback if isinstance(error, CallError) else ""
        except StorageUnavailable as error:
            return self._give_back(str(error))
        except Exception:  # one call's fault must not stop the queue
            log.exception("internal error in a queued call", extra=about(record.function, record.id))
            status, message = 500, "internal error; see the agent's log"

        now = self._store.clock()
        started_at = now - (trio.current_time() - self.share.since if self.started else 0)
        if status == 202 and not record.event:
            self.deferred = True
            return partial(
                lifecycle.defer,
                claim_number=record.claim_number,
                started_at=started_at,
                seconds=self.patience,
                revision=self._revision,
            )
        ended = Try(started_at, now, status, message, self._revision, traceback)
        return partial(
            lifecycle.end_try, claim_number=record.claim_number, ended=ended, retries=self._retries
        )

    def _give_back(self, fault: str) -> Step:
        self.platform_fault = fault
        return partial(lifecycle.give_back, claim_number=self.record.claim_number, problem=fault)

    def _cannot_start(self) -> bool:
        pool = self._function.pool
        stuck = self._store.lease and pool.wait_reason and not (self.started or pool.members)
        return bool(stuck) and trio.current_time() > self._claimed_at + _WAIT_FOR_REPLICA

    async def _call(self) -> None:
        record, request = self.record, self._request
        body: Body = request.body
        if record.spooled:
            body = StoredBody(self._store.database, record.id, request.body_size)
        try_info = TryInfo(record.tries, self._retries.is_last(record.tries), self.settled)
        call = request.call(record, body, try_info)
        # Waiting behind other calls is what a queue is for, so it has no end and uses up no try.
        try:
            await self._function.call(call, self, Clocks(math.inf, self._clocks.run), self.share)
        finally:
            self._revision = call.revision
