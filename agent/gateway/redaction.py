"""Shortening queued calls' ids for a token that may only read: a whole id fetches a result, or ends a try."""

from agent.gateway.identity import Identity
from agent.http.messages import BodyStream, Response
from agent.ids import shorten_uuids


def redacted(response: Response, identity: Identity) -> Response:
    """A streamed body must come in whole lines."""
    if identity.may_manage:
        return response
    body = response.body
    body = shorten_uuids(body) if isinstance(body, bytes) else _RedactedStream(body)
    return Response(response.status, response.headers, body)


class _RedactedStream:
    length: int | None = None

    def __init__(self, source: BodyStream) -> None:
        self._source = source

    async def read(self) -> bytes:
        return shorten_uuids(await self._source.read())
