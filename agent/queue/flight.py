"""One try at a queued call, from its claim until nothing more is expected of the replica."""

import math
from collections.abc import Callable
from functools import partial

import trio

from agent.dispatch.call import Attempt
from agent.dispatch.function import Function
from agent.dispatch.pool import Share
from agent.functions.slimfaas import Retries
from agent.functions.spec import Clocks, FunctionSpec
from agent.http.messages import Body, ClientGone, HttpError, Response
from agent.log import about, log
from agent.queue import lifecycle
from agent.queue.bodies import StoredBody
from agent.queue.ledger import Ledger
from agent.queue.lifecycle import Record, Try
from agent.queue.payloads import Result, StoredRequest
from agent.storage.database import StorageUnavailable

Step = Callable[[Record], Record]


def retries_of(spec: FunctionSpec, record: Record) -> Retries:
    configuration = spec.slimfaas.configuration
    return configuration.default_publish if record.event else configuration.default_async


class Flight:
    def __init__(self, function: Function, record: Record, ledger: Ledger, max_result: int) -> None:
        self.record = record
        self.settled = trio.Event()  # the record has moved on, through this try or a callback
        self.recalled = self.deferred = False
        self.share = Share(function.spec.slimfaas.number_parallel_request_per_pod)
        self.result: Result | None = None
        self._function = function
        self._ledger = ledger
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
        return self.recalled or self.settled.is_set()

    async def respond(self, response: Response) -> None:
        self.result = await Result.of(response, self._max_result)

    async def fly(self, stored: bytes) -> Step:
        """Make the try, and return the step that its outcome calls for."""
        record, message = self.record, ""
        try:
            await self._call(StoredRequest.decode(stored))
            assert self.result
            status = self.result.status
        except HttpError as error:
            if isinstance(error, ClientGone) or (self.recalled and not self.started):
                return partial(lifecycle.give_back, turn=record.turn)
            status, message = error.status, str(error)
        except StorageUnavailable as error:
            status, message = 503, str(error)
        except Exception:  # one call's fault must not stop the queue
            log.exception("internal error in a queued call", extra=about(record.function, record.id))
            status, message = 500, "internal error; see the agent's log"

        now = self._ledger.clock()
        started_at = now - (trio.current_time() - self.share.since if self.started else 0)
        if status == 202 and not record.event:
            self.deferred = True
            return partial(lifecycle.defer, turn=record.turn, started_at=started_at, seconds=self.patience)
        ended = Try(started_at, now, status, message)
        return partial(lifecycle.end_try, turn=record.turn, ended=ended, retries=self._retries)

    async def _call(self, request: StoredRequest) -> None:
        record = self.record
        body: Body = request.body
        if record.spooled:
            body = StoredBody(self._ledger.database, record.id, request.body_size)
        attempt = Attempt(record.tries, self._retries.is_last(record.tries), self.settled)
        call = request.call(record, body, attempt)
        # Waiting behind other calls is what a queue is for, so it has no end and uses up no try.
        await self._function.call(call, self, Clocks(math.inf, self._clocks.run), self.share)
