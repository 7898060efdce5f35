"""The bodies of async requests and events that come ahead of their message, in chunks."""

import io

from slimfaas_client._errors import SlimFaasConnectionError


class BodyTooLarge(Exception):
    pass


class ChunkedBodies:
    def __init__(self, max_size: int, max_count: int) -> None:
        self._max_size, self._max_count = max_size, max_count
        # A BytesIO hands over its bytes without a copy. None marks a body that grew too large.
        self._bodies: dict[str, io.BytesIO | None] = {}

    def add(self, body_id: str, chunk: bytes) -> None:
        if body_id not in self._bodies:
            if len(self._bodies) >= self._max_count:
                raise SlimFaasConnectionError(f"the server left {self._max_count} bodies unfinished")
            self._bodies[body_id] = io.BytesIO()
        if (body := self._bodies[body_id]) is not None:
            if body.tell() + len(chunk) > self._max_size:
                self._bodies[body_id] = None
            else:
                body.write(chunk)

    def discard(self, body_id: str) -> None:
        self._bodies.pop(body_id, None)

    def take(self, body_id: str) -> bytes | None:
        """The whole body, or None for one that had no bytes."""
        body = self._bodies.pop(body_id, io.BytesIO())
        if body is None:
            raise BodyTooLarge(f"its body exceeds max_body_size ({self._max_size} bytes)")
        return body.getvalue() or None
