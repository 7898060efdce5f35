"""Stand-ins for replicas, runtimes, callers and bodies. All of them run on trio's clock."""

import math
from contextlib import asynccontextmanager

import trio

from agent.dispatch.call import Call, NotDelivered
from agent.http.messages import Response


def make_call(body=b"", **fields):
    defaults = {"method": b"GET", "url": b"http://host/function/f", "path": b"/", "query": b"", "headers": []}
    return Call(body=body, **defaults | fields)


class Pieces:
    """A streamed body. A number among its pieces is a pause, and an exception is raised."""

    def __init__(self, *pieces, length=None):
        self.length = length
        self._pieces = iter(pieces)

    async def read(self):
        for piece in self._pieces:
            if isinstance(piece, bytes):
                return piece
            if isinstance(piece, Exception):
                raise piece
            await trio.sleep(piece)
        return b""


class FakeCaller:
    def __init__(self, leaves_at=math.inf):
        self.response = None
        self._leaves_at = leaves_at

    async def respond(self, response):
        self.response = response

    def gone(self):
        return trio.current_time() >= self._leaves_at


class FakeReplica:
    """A call's body is the seconds that it takes, and the answer is the replica's name."""

    def __init__(self, name="a", capacity=1, work=trio.sleep):
        self.name = name
        self.capacity = capacity
        self.host = None
        self.metrics = b""
        self.lost = trio.Event()
        self.calls = 0
        self.deaf = False  # it has died, and nobody has noticed yet
        self._work = work

    async def call(self, call, respond, deadline):
        if self.deaf:
            self.lost.set()
            raise NotDelivered("the function stopped listening")
        if call.path == b"/metrics":
            return await respond(Response(200, [], self.metrics))
        self.calls += 1
        try:
            await self._work(float(call.body))
        except trio.Cancelled:
            self.lost.set()
            raise
        return await respond(Response(200, [], self.name.encode()))


class FakeRuntime:
    """Replicas are named for their function's VERSION setting and their number: v1-1, v1-2, v2-3."""

    def __init__(self, start=0.1, prepare=0, cores=math.inf):
        self.start_error = self.prepare_error = None
        self.dies_when_ready = False
        self.alive = []
        self.peak = 0
        self.preparations = 0
        self.starts = []  # the time of each
        self.stops = {}  # name: time
        self._start_seconds, self._prepare_seconds = start, prepare
        self._cores = trio.CapacityLimiter(cores)

    async def prepare(self, spec):
        self.preparations += 1
        await trio.sleep(self._prepare_seconds)
        if self.prepare_error:
            raise self.prepare_error
        return lambda: self._start(spec.environment().get("VERSION", "v1"))

    @asynccontextmanager
    async def _start(self, version):
        self.starts.append(trio.current_time())
        replica = FakeReplica(f"{version}-{len(self.starts)}", work=self._work)
        self.alive.append(replica)
        self.peak = max(self.peak, len(self.alive))
        try:
            await trio.sleep(self._start_seconds)
            if self.start_error:
                raise self.start_error
            if self.dies_when_ready:
                replica.lost.set()
            yield replica
        finally:
            self.alive.remove(replica)
            self.stops[replica.name] = trio.current_time()

    async def _work(self, seconds):
        async with self._cores:
            await trio.sleep(seconds)
