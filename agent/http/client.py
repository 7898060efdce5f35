"""Sending one request and handling its response."""

from contextlib import suppress

from agent.http.connection import ClientConnection
from agent.http.messages import Request, Respond, ServerGone
from agent.tasks import in_background

# This much fits in any socket's buffer, so sending it never waits for the server to read.
_SMALL_BODY = 4096


class NotSent(ServerGone):
    """The connection was closed before the request left, so it is safe to send again."""


async def round_trip(connection: ClientConnection, request: Request, on_response: Respond) -> None:
    """Send `request` and hand the response to `on_response`, which may read its body."""
    if isinstance(request.body, bytes) and len(request.body) <= _SMALL_BODY:
        try:
            await connection.send_request(request)
        except ServerGone as error:
            raise NotSent(str(error)) from error
        await on_response(await connection.receive_response())
        return

    async def upload() -> None:
        with suppress(ServerGone):  # it may have answered early; the response, or its absence, decides
            await connection.send_request(request)

    # A server may answer while it reads. Taking turns would deadlock once both buffers were full.
    async with in_background(upload):
        await on_response(await connection.receive_response())
