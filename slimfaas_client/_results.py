"""The results of async requests, which outlive the connection that brought the request."""

from collections import deque
from collections.abc import Callable

from slimfaas_client._errors import logger


class Results:
    def __init__(self, limit: int) -> None:
        self._kept: deque[str] = deque(maxlen=limit)
        self._send: Callable[[str], None] | None = None

    def __len__(self) -> int:
        return len(self._kept)

    def send(self, callback: str) -> None:
        if self._send is not None:
            self._send(callback)
            return
        if len(self._kept) == self._kept.maxlen:
            logger.warning("Dropped the oldest unsent result: max_kept_results is %d", len(self._kept))
        self._kept.append(callback)

    def attach(self, send: Callable[[str], None]) -> None:
        self._send = send
        while self._kept:
            send(self._kept.popleft())

    def detach(self) -> None:
        self._send = None
