"""A replica that is a pod with a sidecar. Its capacity is for all agents together."""

import time
from collections.abc import Callable

import trio

from agent.dispatch.call import Busy, Call, CallError, Failed, NotDelivered, TimedOut, platform_unavailable
from agent.dispatch.function import Function
from agent.functions.spec import Clocks, FunctionSpec
from agent.http.messages import ClientGone, HttpError, Respond, Response, read_all
from agent.replicas import sidecar_wire
from agent.replicas.instance import Instance
from agent.replicas.web import WebReplica
from agent.settings import KIB
from fdk import wire

_MOST_QUICK_TRIES = 8
_WAIT_PER_POD = 1  # how long a call waits in a sidecar before it looks for another pod
_ERRORS: dict[int, Callable[[str], CallError]] = {503: platform_unavailable, 504: TimedOut}


def sidecar_capacity(spec: FunctionSpec) -> int:
    """Not `spec.concurrency`: a workload that was found on the cluster has a web server's default there."""
    return spec.options.concurrency or 1


class SidecarReplica(WebReplica):
    def __init__(
        self,
        instance: Instance,
        address: tuple[str, int],
        function: Function,
        max_head: int,
        capacity: int = 1,
    ) -> None:
        super().__init__(instance, address, capacity, max_head)
        self._function = function

    async def call(self, call: Call, respond: Respond, deadline: float) -> None:
        """Another agent may be using this pod. Then the call waits here only while no other seems idle."""
        if call.websocket:  # the gateway takes a workload that it found on the cluster for a web server
            advice = "WebSockets need a web server with no sidecar, as `protocol: http` gives."
            raise HttpError(
                400, f"the pod {self.name} has a sidecar, and so cannot take a WebSocket. {advice}"
            )
        run, wait = round(deadline - time.time(), 2), self._function.spec.clocks().wait
        if not isinstance(call.body, bytes):  # a stream cannot be sent twice
            return await self._ask(call, respond, Clocks(wait, run))
        until = trio.current_time() + wait
        while True:
            others = min(len(self._function.pool.members) - 1, _MOST_QUICK_TRIES)
            pod_wait = 0 if call.refusals < others and self._has_alternative() else min(_WAIT_PER_POD, wait)
            try:
                return await self._ask(call, respond, Clocks(pod_wait, run))
            except Busy:
                call.refusals += 1
                if call.caller_gone():
                    raise ClientGone from None
                if self._has_alternative() or trio.current_time() >= until:
                    raise

    def _has_alternative(self) -> bool:
        """Once this pod is leaving, waiting in the pool is one."""
        members = self._function.pool.members
        others = [each for each in members if each.replica is not self]
        return len(others) == len(members) or any(each.active < each.replica.capacity for each in others)

    async def _ask(self, call: Call, respond: Respond, clocks: Clocks) -> None:
        async def deliver(answer: Response) -> None:
            if (state := wire.find(answer.headers, sidecar_wire.FAILURE)) is None:
                return await respond(Response(answer.status, wire.end_to_end(answer.headers), answer.body))
            message = f"the sidecar answered {answer.status}"
            if call.method != b"HEAD":
                message = sidecar_wire.failure_message(await read_all(answer.body, 64 * KIB))
            if state == sidecar_wire.DOWN:
                self.lost.set()
            if answer.status == 503 and isinstance(call.body, bytes):
                raise NotDelivered(message) if state == sidecar_wire.DOWN else Busy(message)
            raise _ERRORS.get(answer.status, Failed)(message)

        request = self._request(call, time.time() + clocks.run)
        request.headers += sidecar_wire.call_headers(call, clocks)
        await self._send(request, deliver)
