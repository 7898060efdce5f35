"""The commands' side of TLS: whom they trust, and a socket that two threads can share."""

import selectors
import ssl
import threading
from collections.abc import Callable
from functools import partial
from pathlib import Path
from typing import Any, TypeVar

from agent.errors import UserError

T = TypeVar("T")


def trusting(authority: Path | None) -> ssl.SSLContext:
    """The certificates in that file, or else the system's."""
    try:
        return ssl.create_default_context(cafile=authority)
    except ssl.SSLError as error:
        raise UserError(f"--tls-ca {authority} holds no certificate. Give a PEM file.") from error
    except OSError as error:
        raise UserError(f"cannot read --tls-ca {authority}: {error.strerror}. Check the path.") from error


class SharedSocket(ssl.SSLSocket):
    """One thread sends while another reads. OpenSSL allows only one inside it, so each waits outside."""

    def share(self, patience: float | None) -> None:
        """Call this after the handshake, in place of `settimeout`."""
        self._patience = patience
        self._lock = threading.Lock()
        self.setblocking(False)

    def read(self, len: int = 1024, buffer: Any = None) -> Any:
        return self._locked(partial(super().read, len, buffer))

    def send(self, data: Any, flags: int = 0) -> int:
        return self._locked(partial(super().send, data, flags))

    def _locked(self, operation: Callable[[], T]) -> T:
        while True:
            try:
                with self._lock:
                    return operation()
            except ssl.SSLWantReadError:
                event = selectors.EVENT_READ
            except ssl.SSLWantWriteError:
                event = selectors.EVENT_WRITE
            with selectors.DefaultSelector() as selector:
                selector.register(self, event)
                if not selector.select(self._patience):
                    raise TimeoutError("timed out")
