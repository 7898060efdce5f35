"""WebSocket on wsproto, without I/O: bytes in, whole messages of a bounded size out.

A small call is six frames, and wsproto's general path for them costs more than all the rest of the
call. So a short message in a single frame takes a short cut in each direction. The handshake, control
frames, fragments, large messages and anything irregular go through wsproto.
"""

import os
import struct
from collections.abc import Callable, Iterator
from typing import Any, NamedTuple

from wsproto import WSConnection, events
from wsproto.connection import ConnectionState, ConnectionType
from wsproto.utilities import RemoteProtocolError

from slimfaas_client._errors import SlimFaasConnectionError
from slimfaas_client._options import Endpoint

_WHOLE_TEXT, _WHOLE_BINARY = 0x81, 0x82  # a frame's first byte
_MASKED = 0x80
_SHORT = 1024  # beyond this, wsproto masks faster than one big integer does
_OPENING_SIZE = 256
_ADVICE = {
    401: "it wants a valid token. Pass the worker token as token=",
    403: "it does not allow this client. Check token= and headers=",
    404: "it has no WebSocket route there. Check the path (/ws) and the port (5003 by default)",
}


class Oversized(NamedTuple):
    """A message that was thrown away for its size."""

    opening: str | bytes
    size: int


def _short_frame(first_byte: int, data: bytes) -> bytes:
    size, key = len(data), os.urandom(4)
    masked = (int.from_bytes(data) ^ int.from_bytes((key * (size // 4 + 1))[:size])).to_bytes(size)
    if size < 126:
        return struct.pack(">BB4s", first_byte, _MASKED | size, key) + masked
    return struct.pack(">BBH4s", first_byte, _MASKED | 126, size, key) + masked


def _payload_span(data: bytes, at: int) -> tuple[int, int] | None:
    """Where the payload of the frame at `at` starts and ends, or None if its header is incomplete."""
    start = at + 2
    if start > len(data):
        return None
    size = data[at + 1] & ~_MASKED
    if size >= 126:
        start += 2 if size == 126 else 8
        if start > len(data):
            return None
        size = int.from_bytes(data[at + 2 : start])
    return start, start + size


class WebSocket:
    def __init__(self, write: Callable[[bytes], None], max_message_size: int) -> None:
        self.is_open = False
        self._connection = WSConnection(ConnectionType.CLIENT)
        self._write = write
        self._max_size = max_message_size
        self._upgraded = False
        self._partial_header = b""
        self._owed = 0  # how much wsproto still lacks of the frame that it is reading
        self._parts: list[Any] = []  # of an unfinished message: all text, or all bytes
        self._size = 0

    def request_upgrade(self, endpoint: Endpoint) -> None:
        request = events.Request(endpoint.authority, endpoint.target, extra_headers=endpoint.headers)
        self._write(self._connection.send(request))

    def send_text(self, text: str) -> None:
        if self.is_open and len(text) <= _SHORT:
            self._write(_short_frame(_WHOLE_TEXT, text.encode()))
        else:
            self._send(events.TextMessage(text))

    def send_bytes(self, data: bytes) -> None:
        if self.is_open and len(data) <= _SHORT:
            self._write(_short_frame(_WHOLE_BINARY, data))
        else:
            self._send(events.BytesMessage(data))

    def ping(self) -> None:
        self._send(events.Ping())

    def close(self) -> None:
        self._send(events.CloseConnection(1000))
        self.is_open = False

    def _send(self, event: events.Event) -> None:
        if self.is_open:
            self._write(self._connection.send(event))

    def receive(self, data: bytes) -> Iterator[str | bytes | Oversized]:
        """The messages that `data` completes. The end of the connection is raised after them."""
        data, self._partial_header = self._partial_header + data, b""
        at, available = 0, len(data)
        while at < available:
            if not self._upgraded:
                end = data.find(b"\n", at) + 1 or available  # by lines, to stop where the frames begin
            elif self._owed:
                end = at + self._owed
            elif span := _payload_span(data, at):
                start, end = span
                if end <= available and (message := self._short_cut(data, at, start, end)) is not None:
                    at = end
                    yield message
                    continue
            else:
                self._partial_header = data[at:]
                return
            self._owed = max(0, end - available)
            yield from self._receive_in_full(data[at:end])
            at = end

    def _short_cut(self, data: bytes, at: int, start: int, end: int) -> str | bytes | None:
        if self._parts or data[at + 1] > 126 or end - start > self._max_size:
            return None
        if data[at] == _WHOLE_BINARY:
            return data[start:end]
        try:
            return data[start:end].decode() if data[at] == _WHOLE_TEXT else None
        except UnicodeDecodeError:
            return None

    def _receive_in_full(self, data: bytes) -> Iterator[str | bytes | Oversized]:
        try:
            self._connection.receive_data(data)
        except RemoteProtocolError as error:
            raise SlimFaasConnectionError(f"the server does not speak WebSocket: {error}") from error
        for event in self._connection.events():
            if isinstance(event, events.TextMessage | events.BytesMessage):
                self._gather(event.data if isinstance(event.data, str) else bytes(event.data))
                if event.message_finished:
                    yield self._finish()
            elif isinstance(event, events.Ping):
                self._send(event.response())
            elif isinstance(event, events.AcceptConnection):
                self._upgraded = self.is_open = True
            elif isinstance(event, events.CloseConnection):
                if self._connection.state is not ConnectionState.CLOSED:
                    self._send(event.response())
                self.is_open = False
                detail = f"{event.code:d} {event.reason or ''}".strip()
                raise SlimFaasConnectionError(f"the WebSocket was closed ({detail})")
            elif isinstance(event, events.RejectConnection):
                status = event.status_code
                advice = _ADVICE.get(status, "check the URL, and any proxy in between")
                raise SlimFaasConnectionError(f"the server answered HTTP {status}: {advice}", status)

    def _gather(self, part: str | bytes) -> None:
        self._size += len(part)
        if part or not self._parts:
            self._parts.append(part)
        if self._size > self._max_size:
            empty = self._parts[0][:0]
            self._parts = [empty.join(kept[:_OPENING_SIZE] for kept in self._parts)[:_OPENING_SIZE]]

    def _finish(self) -> str | bytes | Oversized:
        parts, size = self._parts, self._size
        self._parts, self._size = [], 0
        whole: str | bytes = parts[0][:0].join(parts)
        return whole if size <= self._max_size else Oversized(whole, size)
