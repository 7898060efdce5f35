"""Serve a function over WebSocket, to slimfn or to SlimFaas, on asyncio or trio.

    client = SlimFaasClient("ws://127.0.0.1:5003/ws", SlimFaasClientConfig("greeter"))

    @client.on_sync_request
    async def greet(request: SyncRequest) -> None:
        await request.response.write(b"hello")

    asyncio.run(client.run_forever())

It has the whole interface of the official `slimfaas-client`. `slimfaas_client.wire` is the protocol.
"""

from slimfaas_client._blocking import BlockingSyncRequest
from slimfaas_client._client import SlimFaasClient
from slimfaas_client._config import (
    FunctionTrust,
    FunctionVisibility,
    PathVisibilityConfig,
    SlimFaasClientConfig,
    SubscribeEventConfig,
)
from slimfaas_client._errors import SlimFaasConnectionError, SlimFaasRegistrationError, SlimFaasStreamError
from slimfaas_client._models import AsyncCallback, AsyncRequest, BinaryFrame, PublishEvent, SyncRequest
from slimfaas_client._streams import SyncBodyStream, SyncResponse, SyncResponseWriter

__all__ = [
    "AsyncCallback",
    "AsyncRequest",
    "BinaryFrame",
    "BlockingSyncRequest",
    "FunctionTrust",
    "FunctionVisibility",
    "PathVisibilityConfig",
    "PublishEvent",
    "SlimFaasClient",
    "SlimFaasClientConfig",
    "SlimFaasConnectionError",
    "SlimFaasRegistrationError",
    "SlimFaasStreamError",
    "SubscribeEventConfig",
    "SyncBodyStream",
    "SyncRequest",
    "SyncResponse",
    "SyncResponseWriter",
]
