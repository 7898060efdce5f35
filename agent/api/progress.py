"""The reply to a request that takes long: JSON lines that tell of each step, and last of the result."""

from collections.abc import Awaitable, Callable

import msgspec
import trio

from agent.api.endpoints import ApiRequest
from agent.errors import StorageUnavailable, UserError
from agent.http.messages import Response, watch_caller
from agent.observability.capture import capturing, line_buffer
from agent.tasks import in_background

MEDIA_TYPE = "application/x-ndjson"

_POLL = 0.05  # lines come from threads too
_KEEP_ALIVE = 5  # proxies cut a reply that is silent


async def with_progress(request: ApiRequest, work: Callable[[], Awaitable[object]]) -> Response:
    """Each line is {"function", "text"}, or empty. The last is {"result"} or {"error"}.

    The work is cancelled if the caller leaves.
    """
    progress = _Progress(work)
    await request.cleanup.enter_async_context(in_background(lambda: progress.run(request.exchange.gone)))
    return Response(200, [(b"Content-Type", MEDIA_TYPE.encode()), (b"X-Accel-Buffering", b"no")], progress)


class _Progress:
    length: int | None = None

    def __init__(self, work: Callable[[], Awaitable[object]]) -> None:
        self._work = work
        self._lines = line_buffer()
        self._last: list[object] = []
        self._done = trio.Event()

    async def run(self, caller_gone: Callable[[], bool]) -> None:
        try:
            async with in_background(lambda: watch_caller(caller_gone)):
                with capturing(self._lines):
                    self._last = [{"result": await self._work()}]
        except (UserError, StorageUnavailable) as error:
            self._last = [{"error": str(error)}]
        self._done.set()

    async def read(self) -> bytes:
        silent_until = trio.current_time() + _KEEP_ALIVE
        while not (self._lines or self._done.is_set()):
            if trio.current_time() >= silent_until:
                return b"\n"
            with trio.move_on_after(_POLL):
                await self._done.wait()
        items: list[object] = [self._lines.popleft() for _ in range(len(self._lines))]
        if self._done.is_set():
            items, self._last = items + self._last, []
        return b"".join(msgspec.json.encode(item) + b"\n" for item in items)
