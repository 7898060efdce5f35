"""A replica that is a pod with a sidecar. It takes one call at a time, from all agents together."""

import time
from collections.abc import Callable

from agent.dispatch.call import Busy, Call, CallError, Failed, NotDelivered, TimedOut, Unavailable
from agent.dispatch.function import Function
from agent.functions.spec import Clocks
from agent.http.messages import Respond, Response, read_all
from agent.replicas import sidecar_wire
from agent.replicas.instance import Instance
from agent.replicas.web import WebReplica
from agent.settings import KIB
from fdk import wire

_MOST_REFUSALS = 8
_ERRORS: dict[int, Callable[[str], CallError]] = {503: Unavailable, 504: TimedOut}


class SidecarReplica(WebReplica):
    def __init__(
        self, instance: Instance, address: tuple[str, int], function: Function, max_head: int
    ) -> None:
        super().__init__(instance, address, 1, max_head)
        self._function = function

    async def call(self, call: Call, respond: Respond, deadline: float) -> None:
        # Another agent may be using this pod. Then we try the next that we think idle, and only
        # in the end wait at one. A streamed body cannot be sent twice, so it waits at the first.
        repeatable, members = isinstance(call.body, bytes), self._function.pool.members
        impatient = (
            repeatable
            and call.refusals < min(len(members) - 1, _MOST_REFUSALS)
            and any(not member.active for member in members)
        )

        async def deliver(answer: Response) -> None:
            if (state := wire.find(answer.headers, sidecar_wire.FAILURE)) is None:
                return await respond(Response(answer.status, wire.end_to_end(answer.headers), answer.body))
            message = f"the sidecar answered {answer.status}"
            if call.method != b"HEAD":
                message = sidecar_wire.failure_message(await read_all(answer.body, 64 * KIB))
            if state == sidecar_wire.DOWN:
                self.lost.set()
            if answer.status == 503 and repeatable and state == sidecar_wire.DOWN:
                raise NotDelivered(message)
            if answer.status == 503 and impatient:
                call.refusals += 1
                raise Busy(message)
            raise _ERRORS.get(answer.status, Failed)(message)

        request = self._request(call, deadline)
        wait = 0 if impatient else self._function.spec.clocks().wait
        request.headers += sidecar_wire.call_headers(call, Clocks(wait, round(deadline - time.time(), 2)))
        await self._send(request, deliver)
