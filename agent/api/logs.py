"""/v2/logs: what functions printed, and what the agent said about them, as JSON lines."""

from collections import deque
from collections.abc import Iterator

import msgspec
import trio

from agent.api.endpoints import ApiRequest, Endpoint
from agent.api.functions import named_function
from agent.catalog.registry import Registry
from agent.http.messages import Response
from agent.observability.log_buffer import Line, LogBuffer

_MEDIA_TYPE = "application/x-ndjson"
_LINES_AT_A_TIME = 100
_QUERY = {
    "function": "Only this function's lines.",
    "call_id": "Only this call's lines.",
    "tail": "Start this many lines from the end.",
    "follow": "With `true`, stay open and send new lines.",
}


def log_endpoints(log_buffer: LogBuffer, registry: Registry) -> Iterator[Endpoint]:
    async def read(request: ApiRequest) -> Response:
        name = request.query.get("function")
        stream = _Lines(
            log_buffer,
            function=named_function(registry, name).spec.label if name else None,
            call_id=request.query.get("call_id"),
            tail=request.count("tail", default=10**8, most=10**8),
            follow=request.query.get("follow") in ("true", "1"),
        )
        return Response(200, [(b"Content-Type", _MEDIA_TYPE.encode())], stream)

    yield Endpoint("GET", "/v2/logs", "Read the latest log lines", read, reply=_MEDIA_TYPE, query=_QUERY)


class _Lines:
    length: int | None = None

    def __init__(
        self, log_buffer: LogBuffer, function: str | None, call_id: str | None, tail: int, follow: bool
    ) -> None:
        self._log_buffer = log_buffer
        self._filters = function, call_id
        self._follow = follow
        lines, self._position = log_buffer.read(0, *self._filters)
        self._unsent: deque[Line] = deque(lines, maxlen=tail)

    async def read(self) -> bytes:
        while not self._unsent and self._follow and not self._log_buffer.ended:
            await self._log_buffer.wait_for_lines(self._position)
            await trio.sleep(0.02)  # lines come in bursts
            lines, self._position = self._log_buffer.read(self._position, *self._filters)
            self._unsent = deque(lines)
        batch = [self._unsent.popleft() for _ in range(min(len(self._unsent), _LINES_AT_A_TIME))]
        return b"".join(msgspec.json.encode(_encodable(line)) + b"\n" for line in batch)


def _encodable(line: Line) -> Line:
    """A file name that is not UTF-8 leaves lone surrogates in a message."""
    return msgspec.structs.replace(line, message=line.message.encode(errors="backslashreplace").decode())
