"""What can go wrong, and the logger that reports it."""

import logging

logger = logging.getLogger("slimfaas_client._client")  # the official package's name, which users configure


class SlimFaasRegistrationError(Exception):
    """The server refused to register the function."""


class SlimFaasConnectionError(ConnectionError):
    """A connection could not be made, or was lost."""

    def __init__(self, message: str, status: int | None = None) -> None:
        super().__init__(message)
        self.status = status  # of the HTTP response, if the server refused the upgrade


class SlimFaasStreamError(RuntimeError):
    """A sync request is over: the server cancelled it, its connection was lost, or it was given up."""
