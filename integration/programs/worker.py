"""A worker that does what a call's path says. It uses only what the official client also has."""

import asyncio
import hashlib
import json
import logging
import os
import sys
from urllib.parse import parse_qsl

from slimfaas_client import (
    FunctionVisibility,
    PathVisibilityConfig,
    SlimFaasClient,
    SlimFaasClientConfig,
    SubscribeEventConfig,
)

url, settings, flavour = sys.argv[1], json.loads(sys.argv[2]), sys.argv[3]
settings["subscribe_events"] = [SubscribeEventConfig(name) for name in settings.get("subscribe_events", [])]
settings["paths_start_with_visibility"] = [
    PathVisibilityConfig(path, FunctionVisibility.PRIVATE) for path in settings.pop("private_paths", [])
]
client = SlimFaasClient(url, SlimFaasClientConfig(**settings), reconnect_delay=0.1)
loop = __import__("trio") if flavour == "trio" else asyncio


async def wait_for_file(path):
    while not os.path.exists(path):  # noqa: ASYNC240
        await loop.sleep(0.01)


async def on_sync(request):
    query, response = dict(parse_qsl(request.query[1:])), request.response
    match request.path:
        case "echo":
            async for chunk in request.body:
                await response.write(chunk)
        case "zeros":
            for _ in range(int(query["mb"]) * 16):
                await response.write(bytes(1 << 16))
            print("wrote all")
        case "drip":
            await response.write(b"first\n")
            await wait_for_file(query["until"])
            await response.write(b"second\n")
        case "hold":
            print("holding")
            await wait_for_file(query["until"])
        case "fail":
            raise RuntimeError("a detail for the operator")
        case "settle":
            await client.send_callback(query["id"], int(query["status"]))
        case _:
            seen = {key: getattr(request, key) for key in ("method", "path", "query", "headers")}
            seen |= {"body": (await request.body.readall()).decode(), "pid": os.getpid()}
            await response.start(int(query.get("status", 200)), {"Set-Cookie": ["a=1", "b=2"]})
            await response.write(json.dumps(seen).encode())


async def on_async(request):
    query, digest = dict(parse_qsl(request.query[1:])), hashlib.sha256(request.body or b"").hexdigest()
    print("async", request.element_id, request.try_number, request.is_last_try, repr(request.path), digest)
    if "traceparent" in request.headers:
        print("headers of", request.element_id, request.headers)
    if "until" in query:
        await wait_for_file(query["until"])
        print("finished", request.element_id)
    return int(query.get("status", 200))


async def on_event(event):
    print("event", event.event_name, repr(event.path), len(event.body or b""))
    if "traceparent" in event.headers:
        print("headers of", event.event_name, event.headers)


client.on_sync_request(on_sync)
client.on_async_request(on_async)
client.on_publish_event(on_event)
logging.basicConfig(level=logging.INFO)
if flavour == "trio":
    loop.run(client.run_forever)
else:
    asyncio.run(client.run_forever())
