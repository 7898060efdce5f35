"""What handlers receive. The other names are here because the official package has them here."""

from dataclasses import dataclass, field
from typing import Self

from slimfaas_client import wire
from slimfaas_client._config import (
    FunctionTrust,
    FunctionVisibility,
    PathVisibilityConfig,
    SlimFaasClientConfig,
    SubscribeEventConfig,
)
from slimfaas_client._streams import SyncBodyStream, SyncResponse, SyncResponseWriter
from slimfaas_client.wire import MessageType

__all__ = [
    "AsyncCallback",
    "AsyncRequest",
    "BinaryFrame",
    "FunctionTrust",
    "FunctionVisibility",
    "MessageType",
    "PathVisibilityConfig",
    "PublishEvent",
    "SlimFaasClientConfig",
    "SubscribeEventConfig",
    "SyncBodyStream",
    "SyncRequest",
    "SyncResponse",
    "SyncResponseWriter",
]


@dataclass
class AsyncRequest:
    """One try of a queued call."""

    element_id: str  # the same on every try
    method: str
    path: str  # without a leading slash
    query: str  # with its question mark, or empty
    headers: dict[str, list[str]]
    body: bytes | None  # None when empty
    is_last_try: bool
    try_number: int  # from 1

    @classmethod
    def from_payload(cls, payload: wire.Payload) -> Self:
        element_id, head, body, is_last_try, try_number = wire.read_async_request(payload)
        return cls(element_id, *head, body, is_last_try, try_number)


@dataclass
class AsyncCallback:
    element_id: str
    status_code: int = 200


@dataclass
class PublishEvent:
    event_name: str
    method: str
    path: str
    query: str
    headers: dict[str, list[str]]
    body: bytes | None

    @classmethod
    def from_payload(cls, payload: wire.Payload) -> Self:
        name, head, body = wire.read_event(payload)
        return cls(name, *head, body)


@dataclass
class SyncRequest:
    """A call whose caller is waiting. Its body and its response are streams."""

    correlation_id: str
    method: str
    path: str
    query: str
    headers: dict[str, list[str]]
    body: SyncBodyStream = field(default_factory=SyncBodyStream)
    response: SyncResponseWriter = None  # type: ignore[assignment]  # a handler's request always has one


class BinaryFrame:
    """The frame codec under its official name."""

    HEADER_SIZE = wire.HEADER_SIZE
    FLAG_END_OF_STREAM = wire.END_OF_STREAM

    @staticmethod
    def encode(msg_type: int, correlation_id: str, payload: bytes = b"", flags: int = 0) -> bytes:
        return wire.encode_frame(msg_type, correlation_id[: wire.ID_SIZE], payload, flags)

    @staticmethod
    def decode_header(data: bytes) -> tuple[int, str, int, int]:
        """The type, the id, the flags and the payload's length."""
        return wire.decode_frame_header(data)
