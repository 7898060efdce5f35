"""Serve a function over WebSocket, to slimfn or to SlimFaas, on asyncio or trio.

    client = SlimFaasClient("ws://127.0.0.1:5003/ws", SlimFaasClientConfig("greeter"))

    @client.on_sync_request
    async def greet(request: SyncRequest) -> None:
        await request.response.write(b"hello")

    asyncio.run(client.run_forever())

It has the whole interface of the official `slimfaas-client`. `slimfaas_client.wire` is the protocol.
"""

from importlib import import_module
from typing import TYPE_CHECKING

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

if TYPE_CHECKING:
    from slimfaas_client._blocking import BlockingSyncRequest
    from slimfaas_client._client import SlimFaasClient
    from slimfaas_client._errors import (
        SlimFaasConnectionError,
        SlimFaasRegistrationError,
        SlimFaasStreamError,
    )
    from slimfaas_client._models import (
        AsyncCallback,
        AsyncRequest,
        BinaryFrame,
        FunctionTrust,
        FunctionVisibility,
        PathVisibilityConfig,
        PublishEvent,
        SlimFaasClientConfig,
        SubscribeEventConfig,
        SyncBodyStream,
        SyncRequest,
        SyncResponse,
        SyncResponseWriter,
    )
else:
    # Names load on first use, so that a server can import `wire` without asyncio, anyio and the client.
    def __getattr__(name: str) -> object:
        if name in __all__:
            for home in ("_errors", "_models", "_blocking", "_client"):
                if value := getattr(import_module(f"{__name__}.{home}"), name, None):
                    globals()[name] = value
                    return value
        raise AttributeError(f"module {__name__!r} has no attribute {name!r}")

    def __dir__() -> list[str]:
        return sorted({*globals(), *__all__})
