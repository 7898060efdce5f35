"""Requests and results as they are stored. As with records, a field may be added but never renamed."""

from typing import Self

import msgspec
from msgspec import Struct

from agent.dispatch.call import Call, TryInfo
from agent.http.messages import Body, Response, without
from agent.queue.lifecycle import Record
from fdk.wire import Headers


class _Payload(Struct, omit_defaults=True):
    def encode(self) -> bytes:
        return msgspec.msgpack.encode(self)

    @classmethod
    def decode(cls, data: bytes) -> Self:
        return msgspec.msgpack.decode(data, type=cls)


class StoredRequest(_Payload):
    """What a record leaves out."""

    url: bytes
    query: bytes
    headers: Headers
    body_size: int
    body: bytes = b""  # unless it is spooled
    direct: bool = False
    occurrence: int | None = None
    token_name: str = ""
    client: str = ""

    def call(self, record: Record, body: Body, try_info: TryInfo) -> Call:
        return Call(
            method=record.method.encode(),
            url=self.url,
            path=record.path.encode(),
            query=self.query,
            headers=self.headers,
            body=body,
            direct=self.direct,
            event=record.event,
            occurrence=self.occurrence,
            token_name=self.token_name,
            client=self.client,
            try_info=try_info,
            id=record.id,
        )


class Result(_Payload):
    status: int
    headers: Headers
    body: bytes | None  # None if it was too large to keep

    @classmethod
    async def of(cls, response: Response, limit: int) -> "Result":
        """Reads the body to its end even if it is too large, since only then has the function finished."""
        body = response.body
        if not isinstance(body, bytes):
            stream, kept = body, bytearray()
            while piece := await stream.read():
                if len(kept) <= limit:
                    kept += piece
            body = bytes(kept)
        headers = without(response.headers, b"content-length")
        return cls(response.status, headers, body if len(body) <= limit else None)
